"""What ``GradScaler`` hands to an optimizer that unscales the gradients by itself."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from .. import _torch_compat
from .._backends.backend import Bucket, to_number


class LossScale(NamedTuple):
    """Two numbers on the device. There is no scale if the user has called ``unscale_``."""

    scale: Tensor | None
    overflow: Tensor  # above 0 if the step is to be left out

    @torch.no_grad()
    def unscale(self, buckets: list[Bucket]) -> bool:
        """Do as ``GradScaler`` would have done, and return whether to step."""
        for grads in filter(None, (bucket.columns.get("grad") for bucket in buckets)):
            if self.scale is not None:
                _torch_compat.foreach_mul_(grads, self.scale.reciprocal().to(grads[0].device))
        return not to_number(self.overflow)


def loss_scale_of(optimizer: Optimizer) -> LossScale | None:
    """Return the scale of this step, if ``GradScaler`` has handed it over."""
    attributes = vars(optimizer)
    if _torch_compat.SKIP_FLAG not in attributes:
        return None
    return LossScale(attributes.get(_torch_compat.LOSS_SCALE), attributes[_torch_compat.SKIP_FLAG])
