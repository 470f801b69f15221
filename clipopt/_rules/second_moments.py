"""Adam's diagonal scaling: divide each element by the running RMS of its clipped gradients."""

import math
from typing import Any

import torch
from torch import Tensor

from .._formulas.arithmetic import Arithmetic, Scalar
from .._formulas.auto_threshold import HEADROOM
from .._formulas.clipping import bounded_norm
from .._interfaces.rule import ClipUnit
from .._interfaces.tensors import Columns, StateSpec

# In units in which a typical gradient has norm 1. A first step overwrites the initial value.
SECOND_MOMENT = StateSpec("second_moment", "uniform")
# Added to each square. It keeps the divisor above zero and out of the slow subnormal range.
SECOND_MOMENT_FLOOR = 1e-16
OUTLIER_RATIO = 10.0
ELEMENT_HEADROOM = 100.0  # wide, because an element that is rarely nonzero is far above its RMS


def one_minus_beta2(ops: Arithmetic, unit: ClipUnit) -> Scalar:
    """Return this gradient's share of the second moments."""
    return 1.0 / ops.maximum(unit.history.norm_count, 1.0)


def element_limit(ops: Arithmetic, unit: ClipUnit, usual_norm: Scalar) -> Scalar:
    """Return how many times its RMS an element may be.

    Clipping the norm is not enough: what is left of an outlier still dwarfs the small elements.
    """
    is_outlier = bounded_norm(ops, unit.norms) > OUTLIER_RATIO * usual_norm
    limit = ops.where(is_outlier, HEADROOM, ELEMENT_HEADROOM)
    return ops.where(unit.history.norm_count > 1.0, limit, math.inf)


def precondition(grad: Tensor, old: Columns, coefficients: Any, out: Columns) -> Tensor:
    """Limit and divide a gradient in place, and return the new second moment.

    The gradient is clipped, and in units of its typical norm.
    """
    # With ``out`` the coefficients are on the host, where looking at one costs no host sync.
    if not out or coefficients.element_limit.item() < math.inf:
        # On some CPUs, torch's rsqrt is several times faster than its sqrt.
        limit = torch.div(coefficients.element_limit, old["second_moment"].rsqrt())
        grad.clamp_(-limit, limit)
    share = coefficients.one_minus_beta2
    squares = torch.addcmul(share.new_full((), 1).mul_(coefficients.moment_floor), grad, grad)
    second_moment = torch.lerp(old["second_moment"], squares, share, out=out.get("second_moment"))
    grad.mul_(torch.rsqrt(second_moment, out=squares))
    return second_moment
