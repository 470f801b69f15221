"""The kernels that find `Norms`: first of each chunk, then of each clip unit and of the model.

There are no atomic operations, and sums are taken in an order that only the shapes decide.
"""

import triton
import triton.language as tl
from triton.language import tensor

from ..._methods import clipping
from ..._methods.clipping import Norms
from .blocks import BLOCK, REST, WHOLE, load, load_packed, span

# A row of norms is padded, so that any slice of a table is aligned as the whole table is.
FIELDS = tl.constexpr(triton.next_power_of_2(len(Norms._fields)))
MAX_ABS = tl.constexpr(Norms._fields.index("max_abs"))
SCALED_SUM_SQ = tl.constexpr(Norms._fields.index("scaled_sum_sq"))
NUMEL = tl.constexpr(Norms._fields.index("numel"))
DISTANCE_SQ = tl.constexpr(Norms._fields.index("distance_sq"))
WEIGHT_SUM = tl.constexpr(Norms._fields.index("weight_sum"))
BUSY_DISTANCE_SQ = tl.constexpr(Norms._fields.index("busy_distance_sq"))
NONZEROS = tl.constexpr(Norms._fields.index("nonzeros"))
Y_SUM = tl.constexpr(Norms._fields.index("y_sum"))
Y_NORM_SQ = tl.constexpr(Norms._fields.index("y_norm_sq"))
SKETCH = tl.constexpr(Norms._fields.index("sketch_0"))  # the first of four
SKETCH_SAMPLES = tl.constexpr(clipping.SKETCH_SAMPLES)
SKETCH_HASH = tl.constexpr(clipping.SKETCH_HASH)

# Squares are summed at three scales at once (Blue, 1978). At one of them, none that matters
# overflows or underflows float32.
LARGE, SHRINK = tl.constexpr(2.0**40), tl.constexpr(2.0**-80)
SMALL, ENLARGE = tl.constexpr(2.0**-45), tl.constexpr(2.0**90)

MERGED_AT_ONCE = tl.constexpr(128)


@triton.jit
def measure(
    chunk_tensor: tensor,
    chunk_start: tensor,
    chunk_end: tensor,
    lengths: tensor,
    sample_offsets_at: tensor,
    grad_at: tensor,
    y_at: tensor,
    distance_from_at: tensor,
    second_moment_at: tensor,
    packed_at: tensor,
    distance_due: tensor,
    chunk_norms: tensor,
    DTYPE: tl.constexpr,
    SKETCHES: tl.constexpr,
) -> None:
    """Write the norms of one chunk."""
    chunk = tl.program_id(0)
    index = tl.load(chunk_tensor + chunk)
    start, end = tl.load(chunk_start + chunk), tl.load(chunk_end + chunk)
    norms, grad_at = chunk_norms + chunk * FIELDS, tl.load(grad_at + index)
    tl.store(norms + NUMEL, (end - start).to(tl.float32))
    _measure_gradient(norms, grad_at, start, end, DTYPE)
    if SKETCHES:
        places = _sample_places(tl.load(sample_offsets_at + index), tl.load(lengths + index))
        _sketch(norms, grad_at, start, end, places, DTYPE)
    distance_from_at, packed_at = tl.load(distance_from_at + index), tl.load(packed_at + index)
    if (tl.load(distance_due) != 0) & ((distance_from_at | packed_at) != 0):
        own_y_at, moment_at = tl.load(y_at + index), tl.load(second_moment_at + index)
        _measure_distance(norms, own_y_at, distance_from_at, moment_at, packed_at, start, end)


@triton.jit
def merge(
    first_chunk: tensor,
    end_chunk: tensor,
    chunk_norms: tensor,
    loss_scale: tensor,
    row_norms: tensor,
) -> None:
    """Write the norms of one clip unit, as `merge_rows` does, divided by the loss scale."""
    row, fields = tl.program_id(0), tl.arange(0, FIELDS)
    start, end = tl.load(first_chunk + row), tl.load(end_chunk + row)
    maxima = tl.full([MERGED_AT_ONCE], 0.0, tl.float32)
    for first in range(start, end, MERGED_AT_ONCE):
        chunks = first + tl.arange(0, MERGED_AT_ONCE)
        pointers = chunk_norms + chunks * FIELDS + MAX_ABS
        maxima = tl.maximum(maxima, tl.load(pointers, mask=chunks < end, other=0.0))
    max_abs = tl.max(maxima, 0)
    sums = tl.full([MERGED_AT_ONCE, FIELDS], 0.0, tl.float32)
    for first in range(start, end, MERGED_AT_ONCE):
        rows = (first + tl.arange(0, MERGED_AT_ONCE))[:, None]
        norms = chunk_norms + rows * FIELDS
        terms = tl.load(norms + fields[None, :], mask=rows < end, other=0.0)
        ratio = tl.load(norms + MAX_ABS, mask=rows < end, other=0.0) / _nonzero(max_abs)
        sums += tl.where(fields[None, :] == SCALED_SUM_SQ, terms * ratio * ratio, terms)
    merged = tl.where(fields == MAX_ABS, max_abs, tl.sum(sums, 0))
    is_scaled = (fields == MAX_ABS) | ((fields >= SKETCH) & (fields < SKETCH + 4))
    merged = tl.where(is_scaled, merged * tl.div_rn(1.0, tl.load(loss_scale)), merged)
    tl.store(row_norms + row * FIELDS + fields, merged)


@triton.jit
def _measure_gradient(
    norms: tensor, grad_at: tensor, start: tensor, end: tensor, DTYPE: tl.constexpr
) -> None:
    maxima = tl.full([BLOCK], 0.0, tl.float32)
    shrunk, plain, enlarged, nonzeros = maxima, maxima, maxima, maxima
    for loop in tl.static_range(WHOLE, REST + 1, REST):
        low, high = span(start, end, grad_at, loop)
        for first in range(low, high, BLOCK):
            size = tl.abs(load(grad_at, first, end, DTYPE, loop))
            maxima = tl.maximum(maxima, size)
            shrunk += (size * SHRINK) * (size * SHRINK)
            plain += size * size
            enlarged += (size * ENLARGE) * (size * ENLARGE)
            nonzeros += tl.where(size > 0, 1.0, 0.0)
    max_abs = tl.max(maxima, 0)
    squares = tl.where(max_abs > LARGE, shrunk, tl.where(max_abs < SMALL, enlarged, plain))
    scale = tl.where(max_abs > LARGE, SHRINK, tl.where(max_abs < SMALL, ENLARGE, 1.0))
    unit = _nonzero(max_abs * scale)
    tl.store(norms + MAX_ABS, max_abs)
    tl.store(norms + NONZEROS, tl.sum(nonzeros, 0))
    tl.store(norms + SCALED_SUM_SQ, tl.div_rn(tl.sum(squares, 0), unit * unit))


@triton.jit
def _sample_numbers() -> tensor:
    """Return them with a column for each of the four sums."""
    numbers = 4 * tl.arange(0, SKETCH_SAMPLES // 4)[:, None] + tl.arange(0, 4)[None, :]
    return numbers.to(tl.int64)


@triton.jit
def _sample_places(offsets_at: tensor, length: tensor) -> tensor:
    """Return each sample's offset in a tensor. A plain tensor has no table of them."""
    sample = _sample_numbers()
    listed = tl.load(offsets_at.to(tl.pointer_type(tl.int64)) + sample, mask=offsets_at != 0)
    spacing = (length + (SKETCH_SAMPLES - 1)) // SKETCH_SAMPLES | 1
    return tl.where(offsets_at != 0, listed, sample * spacing)


@triton.jit
def _sketch(
    norms: tensor, grad_at: tensor, start: tensor, end: tensor, places: tensor, DTYPE: tl.constexpr
) -> None:
    """Write the chunk's part of the sketch of _methods/clipping.py."""
    sample = _sample_numbers()
    is_here = (places >= start) & (places < end) & (grad_at != 0)
    values = tl.load(grad_at.to(tl.pointer_type(DTYPE)) + places, mask=is_here, other=0.0)
    signs = 1 - 2 * ((sample * sample * SKETCH_HASH >> 31) & 1)
    tl.store(norms + SKETCH + tl.arange(0, 4), tl.sum(values.to(tl.float32) * signs, 0))


@triton.jit
def _measure_distance(
    norms: tensor,
    y_at: tensor,
    other_at: tensor,
    moment_at: tensor,
    packed_at: tensor,
    start: tensor,
    end: tensor,
) -> None:
    weighted = tl.full([BLOCK], 0.0, tl.float32)
    weights, plain, busy, y_sum, y_squares = weighted, weighted, weighted, weighted, weighted
    for loop in tl.static_range(WHOLE, REST + 1, REST):
        low, high = span(start, end, y_at | other_at | moment_at | packed_at, loop)
        for first in range(low, high, BLOCK):
            y = load(y_at, first, end, tl.float32, loop)
            if packed_at != 0:
                moved, moment = load_packed(packed_at, first, end, loop)
            else:
                moved = y - load(other_at, first, end, tl.float32, loop)
                moment = load(moment_at, first, end, tl.float32, loop)
            weight = tl.sqrt(moment)
            weighted += weight * (moved * moved)
            weights += weight
            plain += moved * moved
            busy += (weight * moved) * (weight * moved)
            y_sum += y
            y_squares += y * y
    plain_sum, has_weights = tl.sum(plain, 0), (moment_at | packed_at) != 0
    numel = (end - start).to(tl.float32)
    tl.store(norms + DISTANCE_SQ, tl.where(has_weights, tl.sum(weighted, 0), plain_sum))
    tl.store(norms + WEIGHT_SUM, tl.where(has_weights, tl.sum(weights, 0), numel))
    tl.store(norms + BUSY_DISTANCE_SQ, tl.where(has_weights, tl.sum(busy, 0), plain_sum))
    tl.store(norms + Y_SUM, tl.sum(y_sum, 0))
    tl.store(norms + Y_NORM_SQ, tl.sum(y_squares, 0))


@triton.jit
def _nonzero(max_abs: tensor) -> tensor:
    return tl.where(max_abs > 0, max_abs, 1.0)
