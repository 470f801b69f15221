"""Telling what a user did to the weights between two steps.

A clamp, a projection or a decay by hand moves an element by about one step, or towards its average.
It is a *correction* of the last step, and the run goes on as if that step had ended there. Any
other edit, such as a load, is a *jump*: the element starts again from its new value.

The C kernels repeat these tests.
"""

import torch
from torch import Tensor

from .arithmetic import Scalar
from .rule import Columns

TOLERANCE_IN_STEPS = 4.0


def is_edited(param: Tensor, iterate: Tensor, averaged: Tensor, dtype: torch.dtype) -> Tensor:
    """Return where a parameter of this dtype is off the iterate by more than rounding."""
    # Backends round y + lookahead·(z − y) differently, most of all where it is far from y.
    slack = (iterate.abs() + averaged.abs()).mul_(1.5 * torch.finfo(iterate.dtype).eps)
    return (param < (iterate - slack).to(dtype)) | (param > (iterate + slack).to(dtype))


def is_jump(old: Columns, iterate: Tensor, averaged: Tensor, tolerance: Scalar) -> Tensor:
    """Return where an edit, if there is one, is no correction of the last step."""
    param = old["param"]
    below = param < torch.minimum(iterate, averaged) - tolerance
    above = param > torch.maximum(iterate, averaged) + tolerance
    if "grad" not in old:
        return below | above
    # A projection gives zeros too, so only one whose gradient is masked is taken for pruning.
    return below | above | ((param == 0.0) & (old["grad"] == 0.0))
