"""A gradient's norms, its sketch, and the clip operator."""

import math
from array import array
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from .arithmetic import LARGEST, SMALLEST, Arithmetic, Scalar


class Norms(NamedTuple):
    """What one pass measures of a clip unit: the whole model, or one tensor.

    The gradient's norm is ``max_abs·√scaled_sum_sq``, which may be too large for one float. Over
    several units, every other field is a plain sum.
    """

    max_abs: Scalar = 0.0  # max |g|
    scaled_sum_sq: Scalar = 0.0  # Σ (g/max_abs)²
    numel: Scalar = 0.0
    distance_sq: Scalar = 0.0  # Σ d·(y − distance_from)²; d is the RMS of g, or 1
    weight_sum: Scalar = 0.0  # Σ d
    busy_distance_sq: Scalar = 0.0  # the same with d² for d, so that often used elements count most
    y_sum: Scalar = 0.0
    y_norm_sq: Scalar = 0.0
    nonzeros: Scalar = 0.0  # of g; like the distances, it may be left at 0 unless they are due
    sketch_0: Scalar = 0.0  # signed sums of some elements of g; see the sketch below
    sketch_1: Scalar = 0.0
    sketch_2: Scalar = 0.0
    sketch_3: Scalar = 0.0
    late_tensors: Scalar = 0.0  # how many join the run in this step


@dataclass(slots=True)
class Clip:
    """A decision to replace ``g`` by ``clamp(g, ±bound) / divisor · factor``.

    One multiplier would underflow when a huge gradient meets a small threshold.
    """

    threshold: Scalar
    active: Scalar
    bound: Scalar
    divisor: Scalar
    factor: Scalar


def bounded_norm(ops: Arithmetic, norms: Norms) -> Scalar:
    """Return the gradient's norm, held to a range in which it is safe to compute with."""
    return ops.minimum(norms.max_abs * ops.sqrt(norms.scaled_sum_sq), LARGEST)


def decide_clip(ops: Arithmetic, norms: Norms, threshold: Scalar, mode: str) -> Clip:
    """Return ``clip(g, λ) = min(1, λ/‖g‖)·g``, or a clamp of each element in value mode."""
    if mode == "value":
        return Clip(threshold, norms.max_abs > threshold, bound=threshold, divisor=1.0, factor=1.0)
    allowed_max_abs = threshold / ops.sqrt(ops.maximum(norms.scaled_sum_sq, 1.0))
    active = norms.max_abs > allowed_max_abs
    divisor, factor = ops.where(active, norms.max_abs, 1.0), ops.where(active, allowed_max_abs, 1.0)
    return Clip(threshold, active, bound=math.inf, divisor=divisor, factor=factor)


def recent_element_rms(
    ops: Arithmetic, norms: Norms, past_norm: Scalar, clip: Clip, mode: str
) -> Scalar:
    """Return an element's RMS in the larger of this gradient and a past one, once clipped."""
    root = ops.sqrt(ops.maximum(norms.numel, 1.0))
    allowed = clip.threshold if mode == "value" else clip.threshold / root
    return ops.minimum(ops.maximum(bounded_norm(ops, norms), past_norm) / root, allowed)


# The sketch of a gradient: four signed sums over some of its elements.
#
# Inner products of sketches estimate those of the gradients, so the test for bias and the momentum
# of `AutoSSTM` can compare gradients of different steps without keeping a tensor. Sample ``j`` is
# element ``j·spacing`` of the whole tensor in row-major order, and goes into sum ``j mod 4``.

SKETCH_SAMPLES = 512
SKETCH_HASH = 2654435761  # sample j is negated if bit 31 of j²·SKETCH_HASH is set
NO_SAMPLE = -1

Shape = tuple[int, ...]


def spacing_for(numel: int) -> int:
    """Return the distance between samples. An odd one visits every column of an even width."""
    return -(-numel // SKETCH_SAMPLES) | 1


@cache
def sample_offsets(whole: Shape, ranges: tuple[range, ...], order: Shape) -> "array[int]":
    """Return where each sample lies in a block of a tensor, or `NO_SAMPLE` if it lies outside.

    With these, a shard or a ``channels_last`` tensor gives the sketch of the plain tensor.

    Args:
        whole: The shape of the whole tensor.
        ranges: The block's indices in each dimension.
        order: The dimensions as the block stores them, outermost first.
    """
    numel, offsets = math.prod(whole), array("q", [NO_SAMPLE] * SKETCH_SAMPLES)
    strides = [math.prod(whole[dim + 1 :]) for dim in range(len(whole))]
    for sample, element in enumerate(range(0, numel, spacing_for(numel))):
        index = [element // stride % size for stride, size in zip(strides, whole, strict=True)]
        if all(i in kept for i, kept in zip(index, ranges, strict=True)):
            offset = 0
            for dim in order:
                offset = offset * len(ranges[dim]) + index[dim] - ranges[dim].start
            offsets[sample] = offset
    return offsets


def direction(ops: Arithmetic, norms: Norms) -> list[Scalar]:
    """Return the sketch scaled to length 1, or zeros if it is zero or has overflowed."""
    unit = ops.maximum(norms.max_abs, SMALLEST)
    a, b = norms.sketch_0 / unit, norms.sketch_1 / unit
    c, d = norms.sketch_2 / unit, norms.sketch_3 / unit
    length = ops.maximum(ops.sqrt(a * a + b * b + c * c + d * d), SMALLEST)
    is_finite = ops.isfinite(a + b + c + d)
    return [ops.where(is_finite, part / length, 0.0) for part in (a, b, c, d)]
