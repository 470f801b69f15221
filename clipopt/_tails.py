"""Hill's estimate of a tail index, for the diagnostics and the monitor."""

import math

from torch import Tensor

FEWEST_NORMS = 50


def hill_estimate(norms: Tensor) -> tuple[float, int]:
    """Return ``α`` in ``P(norm > t) ≈ t^−α``, and how many of the largest norms it rests on.

    It takes the top ``√n``: a share that vanishes, so the bias does, of a count that grows.
    Source: Hill (1975). The index is NaN if fewer than 50 norms are above zero.
    """
    positive = norms[norms > 0].double()
    if len(positive) < FEWEST_NORMS:
        return math.nan, 0
    count = math.isqrt(len(positive))
    largest = positive.topk(count + 1).values
    spread = (largest[:-1] / largest[-1]).log().mean().item()
    return (1 / spread if spread else math.inf), count
