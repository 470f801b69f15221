"""The update of each rule, with its adoption of edits and its restart, on one chunk.

Arguments are passed by name. ``<column>_at`` holds each tensor's address. The others hold a number
for each tensor: a field of the rule's coefficients, or one of these:

- ``apply_update`` and ``restarts``: whether to update it, and whether to restart it afterwards;
- ``is_frozen``: whether a restart keeps its training weights;
- ``stored_<field>``: a field of the rule's `Scalars` after the step;
- ``unscale``: one over ``GradScaler``'s scale.
"""

import torch
import triton
import triton.language as tl
from triton.language import tensor

from ..._methods import packing
from .blocks import (
    BLOCK,
    SHORT_BLOCK,
    SHORT_REST,
    WHOLE,
    lead_in,
    load,
    load_packed,
    locate,
    pack,
    rounded,
    span,
    store,
)

EPSILON = tl.constexpr(torch.finfo(torch.float32).eps)
GOLDEN_STRIDE, PERIOD = tl.constexpr(packing.GOLDEN_STRIDE), tl.constexpr(packing.PERIOD)


@triton.jit
def scale(
    chunk_tensor: tensor,
    chunk_start: tensor,
    chunk_end: tensor,
    grad_at: tensor,
    apply_update: tensor,
    bound: tensor,
    divisor: tensor,
    factor: tensor,
    DTYPE: tl.constexpr,
) -> None:
    """`Scale.update`."""
    index, start, end = _chunk(chunk_tensor, chunk_start, chunk_end)
    grad_at, apply_update = tl.load(grad_at + index), _flag(apply_update, index)
    bound, divisor, factor = _clip_of(bound, divisor, factor, index)
    if apply_update & ((bound < float("inf")) | (divisor != 1) | (factor != 1)):
        for loop in tl.static_range(WHOLE, SHORT_REST + 1):
            low, high = span(start, end, grad_at, loop)
            for first in range(low, high, BLOCK if loop == WHOLE else SHORT_BLOCK):
                grad = _clamped(load(grad_at, first, end, DTYPE, loop), bound)
                store(grad_at, first, end, grad / divisor * factor, apply_update, DTYPE, loop)


@triton.jit
def sgd(
    chunk_tensor: tensor,
    chunk_start: tensor,
    chunk_end: tensor,
    grad_at: tensor,
    param_at: tensor,
    momentum_buffer_at: tensor,
    x_at: tensor,
    mean_offset_at: tensor,
    apply_update: tensor,
    restarts: tensor,
    is_frozen: tensor,
    unscale: tensor,
    bound: tensor,
    divisor: tensor,
    factor: tensor,
    lr: tensor,
    momentum: tensor,
    nesterov: tensor,
    weight_decay: tensor,
    weight: tensor,
    edit_tolerance: tensor,
    DTYPE: tl.constexpr,
) -> None:
    """Adopt edits, take an SGD step and restart if due, as the torch backend does."""
    index, start, end = _chunk(chunk_tensor, chunk_start, chunk_end)
    grad_at, param_at = tl.load(grad_at + index), tl.load(param_at + index)
    buffer_at, x_at = tl.load(momentum_buffer_at + index), tl.load(x_at + index)
    offset_at = tl.load(mean_offset_at + index)
    apply_update, restarts = _flag(apply_update, index), _flag(restarts, index)
    is_frozen, unscale = _flag(is_frozen, index), tl.load(unscale + index)
    bound, divisor, factor = _clip_of(bound, divisor, factor, index)
    lr, momentum = tl.load(lr + index), tl.load(momentum + index)
    nesterov, weight_decay = _flag(nesterov, index), tl.load(weight_decay + index)
    weight, edit_tolerance = tl.load(weight + index), tl.load(edit_tolerance + index)
    changes = apply_update | restarts
    unscales = tl.where(unscale != 1, grad_at, 0) != 0
    if changes | unscales:
        address_bits = grad_at | param_at | buffer_at | x_at | offset_at
        for loop in tl.static_range(WHOLE, SHORT_REST + 1):
            low, high = span(start, end, address_bits, loop)
            for first in range(low, high, BLOCK if loop == WHOLE else SHORT_BLOCK):
                grad = load(grad_at, first, end, DTYPE, loop) * unscale
                param = load(param_at, first, end, DTYPE, loop)
                buffer = load(buffer_at, first, end, tl.float32, loop)
                x = tl.where(x_at != 0, load(x_at, first, end, tl.float32, loop), param)
                offset = load(offset_at, first, end, tl.float32, loop)
                if apply_update:
                    if x_at != 0:
                        x, offset = _sgd_adopt_edits(param, grad, x, offset, edit_tolerance, DTYPE)
                    direction = _clamped(grad, bound) / divisor * factor
                    if weight_decay != 0:
                        direction += weight_decay * x
                    if buffer_at != 0:
                        buffer = momentum * buffer + direction
                        direction = tl.where(nesterov, direction + momentum * buffer, buffer)
                    moved = x - lr * direction
                    offset = tl.where(offset_at != 0, offset + ((x - moved) - weight * offset), 0.0)
                    x = moved
                if restarts:
                    x = _restart_point(param, x, x + offset, apply_update, is_frozen, DTYPE)
                    buffer = tl.zeros_like(x)
                    offset = buffer
                store(grad_at, first, end, grad, unscales, DTYPE, loop)
                store(param_at, first, end, x, changes, DTYPE, loop)
                store(buffer_at, first, end, buffer, changes, tl.float32, loop)
                store(x_at, first, end, x, changes, tl.float32, loop)
                store(offset_at, first, end, offset, changes, tl.float32, loop)


@triton.jit
def sstm(
    chunk_tensor: tensor,
    chunk_start: tensor,
    chunk_end: tensor,
    grad_at: tensor,
    param_at: tensor,
    y_at: tensor,
    z_at: tensor,
    origin_at: tensor,
    second_moment_at: tensor,
    packed_at: tensor,
    apply_update: tensor,
    restarts: tensor,
    is_frozen: tensor,
    unscale: tensor,
    stored_lookahead: tensor,
    bound: tensor,
    divisor: tensor,
    factor: tensor,
    weight_decay: tensor,
    shrinkage: tensor,
    step_size: tensor,
    weight: tensor,
    typical_grad_norm: tensor,
    one_minus_beta2: tensor,
    element_limit: tensor,
    moment_floor: tensor,
    rounding_step: tensor,
    last_weight: tensor,
    last_lookahead: tensor,
    edit_tolerance: tensor,
    DTYPE: tl.constexpr,
) -> None:
    """`SimilarTriangles.adopt_edits`, `SSTM.update` and `restart_bucket`."""
    index, start, end = _chunk(chunk_tensor, chunk_start, chunk_end)
    grad_at, param_at = tl.load(grad_at + index), tl.load(param_at + index)
    y_at, z_at = tl.load(y_at + index), tl.load(z_at + index)
    origin_at, moment_at = tl.load(origin_at + index), tl.load(second_moment_at + index)
    apply_update, restarts = _flag(apply_update, index), _flag(restarts, index)
    is_frozen, unscale = _flag(is_frozen, index), tl.load(unscale + index)
    bound, divisor, factor = _clip_of(bound, divisor, factor, index)
    weight_decay, shrinkage = tl.load(weight_decay + index), tl.load(shrinkage + index)
    step_size, weight = tl.load(step_size + index), tl.load(weight + index)
    lookahead, typical = tl.load(stored_lookahead + index), tl.load(typical_grad_norm + index)
    share, limit = tl.load(one_minus_beta2 + index), tl.load(element_limit + index) * typical
    last_weight, last_lookahead = tl.load(last_weight + index), tl.load(last_lookahead + index)
    packed_at, floor = tl.load(packed_at + index), tl.load(moment_floor + index)
    dither = (tl.load(rounding_step + index).to(tl.int64) * GOLDEN_STRIDE % PERIOD).to(tl.int32)
    edit_tolerance, changes = tl.load(edit_tolerance + index), apply_update | restarts
    unscales = tl.where(unscale != 1, grad_at, 0) != 0
    if changes | unscales:
        address_bits = grad_at | param_at | y_at | z_at | origin_at | moment_at | packed_at
        for loop in tl.static_range(WHOLE, SHORT_REST + 1):
            low, high = span(start, end, address_bits, loop)
            for first in range(low, high, BLOCK if loop == WHOLE else SHORT_BLOCK):
                grad = load(grad_at, first, end, DTYPE, loop) * unscale
                param = load(param_at, first, end, DTYPE, loop)
                y = load(y_at, first, end, tl.float32, loop)
                if packed_at != 0:
                    z, moment = load_packed(packed_at, first, end, loop)
                    z += y
                else:
                    z = load(z_at, first, end, tl.float32, loop)
                    moment = load(moment_at, first, end, tl.float32, loop)
                if apply_update:
                    y, z, jump = _sstm_adopt_edits(
                        param, grad, y, z, last_weight, last_lookahead, edit_tolerance, DTYPE
                    )
                    _add_jumps(tl.where(restarts, 0, origin_at), first, end, jump, loop)
                    direction = grad
                    if weight_decay != 0:
                        direction += weight_decay * param
                    direction = _clamped(direction, bound) / divisor * factor
                    move = step_size * direction
                    if (moment_at | packed_at) != 0:
                        direction = _clamped(direction, tl.sqrt(moment) * limit)
                        square = (direction / typical) * (direction / typical) + floor
                        moment = share * square + (1 - share) * moment
                        move = step_size * direction / tl.sqrt(moment)
                    if shrinkage != 0:
                        move += shrinkage * z
                    z -= move
                    y += weight * (z - y)
                    if packed_at != 0:  # AutoSSTM has no scheduled restarts
                        words = pack(z - y, moment, dither)
                        store(packed_at, first, end, words, apply_update, tl.int32, loop)
                        z = y + lead_in(words)
                x = y + lookahead * (z - y)
                if restarts:
                    x = _restart_point(param, x, y, apply_update, is_frozen, DTYPE)
                    y, z = x, x
                    store(origin_at, first, end, x, restarts, tl.float32, loop)
                store(grad_at, first, end, grad, unscales, DTYPE, loop)
                store(param_at, first, end, x, changes, DTYPE, loop)
                store(y_at, first, end, y, changes, tl.float32, loop)
                store(z_at, first, end, z, changes, tl.float32, loop)
                store(moment_at, first, end, moment, apply_update, tl.float32, loop)


KERNELS = {"scale": scale, "sgd": sgd, "sstm": sstm}


@triton.jit
def _chunk(indices: tensor, starts: tensor, ends: tensor) -> tuple[tensor, tensor, tensor]:
    chunk = tl.program_id(0)
    return tl.load(indices + chunk), tl.load(starts + chunk), tl.load(ends + chunk)


@triton.jit
def _flag(flags: tensor, index: tensor) -> tensor:
    # Triton's interpreter cannot broadcast a comparison of floats.
    return tl.load(flags + index).to(tl.int32) != 0


@triton.jit
def _clip_of(
    bound: tensor, divisor: tensor, factor: tensor, index: tensor
) -> tuple[tensor, tensor, tensor]:
    return tl.load(bound + index), tl.load(divisor + index), tl.load(factor + index)


@triton.jit
def _clamped(values: tensor, bound: tensor) -> tensor:
    return tl.maximum(tl.minimum(values, bound), -bound)


@triton.jit
def _is_edited(param: tensor, x: tensor, averaged: tensor, DTYPE: tl.constexpr) -> tensor:
    """`edits.is_edited`."""
    slack = (tl.abs(x) + tl.abs(averaged)) * (1.5 * EPSILON)
    return (param < rounded(x - slack, DTYPE)) | (param > rounded(x + slack, DTYPE))


@triton.jit
def _is_jump(param: tensor, grad: tensor, x: tensor, averaged: tensor, tolerance: tensor) -> tensor:
    """`edits.is_jump`."""
    low, high = tl.minimum(x, averaged), tl.maximum(x, averaged)
    return (param < low - tolerance) | (param > high + tolerance) | ((param == 0) & (grad == 0))


@triton.jit
def _sgd_adopt_edits(
    param: tensor, grad: tensor, x: tensor, offset: tensor, tolerance: tensor, DTYPE: tl.constexpr
) -> tuple[tensor, tensor]:
    written, mean = rounded(x, DTYPE), x + offset
    edited = (param < written) | (param > written)
    on_mean = tl.abs(param - mean) <= (tl.abs(offset) + tl.abs(x)) * EPSILON
    corrected = tl.where(
        on_mean | _is_jump(param, grad, x, mean, tolerance), 0.0, offset - (param - x)
    )
    return tl.where(edited, param, x), tl.where(edited, corrected, offset)


@triton.jit
def _sstm_adopt_edits(
    param: tensor,
    grad: tensor,
    y: tensor,
    z: tensor,
    weight: tensor,
    lookahead: tensor,
    tolerance: tensor,
    DTYPE: tl.constexpr,
) -> tuple[tensor, tensor, tensor]:
    """Return the new ``y`` and ``z``, and how far each element jumped."""
    x = y + lookahead * (z - y)
    edited = _is_edited(param, x, y, DTYPE)
    change = tl.where(edited, param - x, 0.0)
    z_change = change / (weight + lookahead - weight * lookahead)
    new_y, slack = y + weight * z_change, (tl.abs(y) + tl.abs(z)) * (4 * EPSILON)
    held = (tl.abs(param - new_y) <= slack) | (param == rounded(y, DTYPE))
    jumps = _is_jump(param, grad, x, y, tolerance)
    restarts = edited & (held | jumps)
    jump = tl.where(jumps, change, 0.0)
    return tl.where(restarts, param, new_y), tl.where(restarts, param, z + z_change), jump


@triton.jit
def _add_jumps(
    origin_at: tensor, first: tensor, end: tensor, jump: tensor, LOOP: tl.constexpr
) -> None:
    """Move the origin with the few elements that jumped, and touch no other."""
    origin, mask = locate(origin_at, first, end, tl.float32, LOOP)
    mask = mask & (jump != 0)
    tl.store(origin, tl.load(origin, mask=mask, other=0.0) + jump, mask=mask)


@triton.jit
def _restart_point(
    param: tensor, x: tensor, averaged: tensor, updated: tensor, frozen: tensor, DTYPE: tl.constexpr
) -> tensor:
    """Return the averaged weights; for an idle tensor, its edits or its frozen weights."""
    kept = tl.where(_is_edited(param, x, averaged, DTYPE), param, tl.where(frozen, x, averaged))
    return tl.where(updated, averaged, kept)
