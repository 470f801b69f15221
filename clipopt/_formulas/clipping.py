"""Norms and the clip operator."""

import math

from .arithmetic import LARGEST, Arithmetic, Scalar
from .records import Clip, Sizes


def merge_sizes(first: Sizes, second: Sizes) -> Sizes:
    """Return the sizes of two sets of tensors taken together, given as Python numbers."""
    peak = max(first.peak, second.peak)
    scale = peak or 1.0
    return Sizes(
        peak,
        first.squares * (first.peak / scale) ** 2 + second.squares * (second.peak / scale) ** 2,
        first.entries + second.entries,
        first.travel + second.travel,
        first.metric + second.metric,
        first.extent + second.extent,
    )


def bounded_norm(ops: Arithmetic, sizes: Sizes) -> Scalar:
    """Return the gradient's norm, held to a range in which it is safe to compute with."""
    return ops.minimum(sizes.peak * ops.sqrt(sizes.squares), LARGEST)


def decide_clip(ops: Arithmetic, sizes: Sizes, level: Scalar, mode: str) -> Clip:
    """Return ``clip(g, λ) = min(1, λ/‖g‖)·g``, or a clamp of each entry in value mode."""
    if mode == "value":
        return Clip(level, sizes.peak > level, level, 1.0, 1.0)
    allowed_peak = level / ops.sqrt(ops.maximum(sizes.squares, 1.0))
    active = sizes.peak > allowed_peak
    divisor = ops.where(active, sizes.peak, 1.0)
    return Clip(level, active, math.inf, divisor, ops.where(active, allowed_peak, 1.0))
