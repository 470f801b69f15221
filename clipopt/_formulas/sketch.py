"""The sketch of a gradient: four signed sums over some of its elements.

Inner products of sketches estimate those of the gradients, so the test for bias and the momentum
of `AutoSSTM` can compare gradients of different steps without keeping a tensor. Sample ``j`` is
element ``j·spacing`` of the whole tensor in row-major order, and goes into sum ``j mod 4``.
"""

import math
from array import array
from functools import cache

from .arithmetic import SMALLEST, Arithmetic, Scalar
from .clipping import Norms

SKETCH_SAMPLES = 512
SKETCH_HASH = 2654435761  # sample j is negated if bit 31 of j²·SKETCH_HASH is set
ABSENT = -1

Shape = tuple[int, ...]


def spacing_for(numel: int) -> int:
    """Return the distance between samples. An odd one visits every column of an even width."""
    return -(-numel // SKETCH_SAMPLES) | 1


@cache
def sample_offsets(whole: Shape, ranges: tuple[range, ...], order: Shape) -> "array[int]":
    """Return where each sample lies in a block of a tensor, or `ABSENT` if it lies outside.

    With these, a shard or a ``channels_last`` tensor gives the sketch of the plain tensor.

    Args:
        whole: The shape of the whole tensor.
        ranges: The block's indices in each dimension.
        order: The dimensions as the block stores them, outermost first.
    """
    numel, offsets = math.prod(whole), array("q", [ABSENT] * SKETCH_SAMPLES)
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
