"""What a kernel works on."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._formulas.records import Settings

# Added to each squared gradient in the preconditioner, where a typical norm is 1. It keeps the
# divisor above zero and out of the slow subnormal range.
SECOND_MOMENT_FLOOR = 1e-16


class Batch(NamedTuple):
    """Real, dense, local tensors of one group, device and dtype, in matching lists."""

    settings: Settings
    params: list[Tensor]
    grads: list[Tensor]  # empty if these tensors rest in this step; they are still surveyed
    state: dict[str, list[Tensor]]


def state_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return the dtype of the state and the arithmetic for parameters of this dtype."""
    return torch.promote_types(dtype, torch.float32)
