"""Telling weights that are as they were drawn at random from those that have been trained."""

import math

import torch
from torch import Tensor

from .._torch_compat import without_autocast
from .arithmetic import SMALLEST, Scalar
from .rule import NewTensor
from .step_size import LEAST_SPREAD

MIN_SIDE = 16  # a narrower matrix has too few singular values to tell by
MIN_STACKED_SIDE = 32  # the kernel of a one-dimensional convolution is shorter
SAMPLED_SIDES = (512, 2048)  # a corner of a larger matrix tells as much, at a fixed cost
MAX_DEVIATIONS = 5.0
MAX_ROW_VARIANCE = 8.0  # it is 2 for normal entries, and 0.8 for uniform ones


def stack_shape(shape: tuple[int, ...]) -> tuple[int, int, int]:
    """Return a tensor's matrices, rows and columns. A convolution has a row for each output."""
    if len(shape) == 3 and min(shape[1:]) >= MIN_STACKED_SIDE:
        return shape[0], shape[1], shape[2]
    return 1, math.prod(shape[:1]), math.prod(shape[1:])


def init_score(new: NewTensor) -> Scalar:
    """Return 1 for a random matrix and −1 for a trained one. It is 0 if that cannot be told."""
    if len(new.shape) < 2:
        return 0.0
    if new.group["pretrained"] is not None:
        return -1.0 if new.group["pretrained"] else 1.0
    matrices, rows, columns = stack_shape(new.shape)
    return random_init_score(new.weights()) if matrices and min(rows, columns) >= MIN_SIDE else 0.0


def random_init_score(weights: Tensor) -> Tensor:
    """Return 1 if the weights look random, −1 if trained, and 0 if they are all equal.

    With independent entries and sides ``m ≤ n``, the singular values' fourth moment is
    ``(m + n + 1)/n`` times the square of their second, to a relative error of ``1/√(m·n)``. For an
    orthogonal matrix that ratio is 1. Training changes it, and makes the rows' norms uneven.
    """
    matrix = weights.detach().reshape(stack_shape(weights.shape))[0]  # a stack begins alike
    whole = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    wide = whole[: SAMPLED_SIDES[0], : SAMPLED_SIDES[1]]
    wide, (shorter, longer) = wide.to(torch.promote_types(wide.dtype, torch.float32)), wide.shape
    size, wide = wide.abs().amax(), wide - wide.mean()  # torch.rand's entries have a mean
    largest = wide.abs().amax()
    wide = wide / largest.clamp(min=SMALLEST)
    with without_autocast(wide):
        gram = wide @ wide.T
    rows = gram.diagonal()
    gram /= rows.mean()
    ratio, tolerance = gram.square().sum(1).mean(), MAX_DEVIATIONS / math.sqrt(shorter * longer)
    independent = (shorter + longer + 1) / longer
    # A corner of an orthogonal matrix lies between the two, by the share of each row that it has.
    orthogonal = 1.0 + (independent - 1.0) * (1.0 - longer / whole.shape[1])
    fits = ((ratio / independent - 1.0).abs() < tolerance) | (ratio / orthogonal - 1.0 < tolerance)
    is_random = fits & (rows.var() * longer < MAX_ROW_VARIANCE)
    return torch.where(is_random, 1.0, -1.0) * (largest > LEAST_SPREAD * size)
