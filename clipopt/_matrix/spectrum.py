"""Telling a matrix that is as it was drawn at random from one that has been trained."""

import math

import torch
from torch import Tensor

from .._controllers.travel import LEAST_SPREAD
from .._formulas.arithmetic import SMALLEST

MIN_SIDE = 16  # a narrower matrix has too few singular values to tell by
MAX_DEVIATIONS = 5.0
MAX_ROW_VARIANCE = 8.0  # it is 2 for normal entries, and 0.8 for uniform ones


def random_init_score(matrices: Tensor) -> Tensor:
    """Return 1 for each matrix that looks random, −1 for a trained one, and 0 if it cannot be told.

    With independent entries and sides ``m ≤ n``, the singular values' fourth moment is
    ``(m + n + 1)/n`` times the square of their second, to a relative error of ``1/√(m·n)``. For an
    orthogonal matrix that ratio is 1. Training changes it, and makes the rows' norms uneven.
    """
    shorter, longer = sorted(matrices.shape[1:])
    if shorter < MIN_SIDE:
        return matrices.new_zeros(len(matrices))
    wide = matrices if matrices.shape[1] == shorter else matrices.mT
    size = wide.abs().amax((1, 2))
    wide = wide - wide.mean((1, 2), keepdim=True)  # torch.rand's entries have a mean
    largest = wide.abs().amax((1, 2))
    wide = wide / largest.clamp(min=SMALLEST)[:, None, None]
    gram = wide @ wide.mT
    rows = gram.diagonal(dim1=1, dim2=2)
    gram /= rows.mean(1)[:, None, None]
    ratio, tolerance = gram.square().sum(2).mean(1), MAX_DEVIATIONS / math.sqrt(shorter * longer)
    is_independent = (ratio * longer / (shorter + longer + 1) - 1.0).abs() < tolerance
    is_orthogonal = ratio - 1.0 < tolerance
    is_random = (is_independent | is_orthogonal) & (rows.var(1) * longer < MAX_ROW_VARIANCE)
    return torch.where(is_random, 1.0, -1.0) * (largest > LEAST_SPREAD * size)
