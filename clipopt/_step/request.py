"""The step that an optimizer or a clipper asks for."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from .. import _torch_compat
from .._backends.torch_ops.lagged_readback import WorkFlags
from .._formulas.stages import Stages
from .._interfaces.backend import Job, Unsupported
from .._interfaces.rule import Settings
from .._interfaces.tensors import Bucket
from .._state.run import Run


@dataclass(slots=True, kw_only=True)
class Request(Job):
    """A backend's job, and what only the driver needs."""

    run: Run
    backend_name: str
    nonfinite: str
    idle: dict[Tensor, bool] = field(default_factory=dict)  # each with whether it is frozen
    stages: Stages | None = None
    work: WorkFlags = field(default_factory=WorkFlags)

    def unscale(self) -> None:
        """Divide the gradients by the loss scale, as ``GradScaler`` would have done."""
        if self.loss_scale is None:
            return
        with torch.no_grad():
            for bucket in self.buckets:
                if grads := [grad for grad in bucket.columns["grad"] if grad is not None]:
                    factor = self.loss_scale.reciprocal().to(grads[0].device)
                    _torch_compat.foreach_mul_(grads, factor)
        self.loss_scale = None

    def refuse_unless_auto(self, reason: Unsupported) -> None:
        """Raise if the user asked for the backend that has declined."""
        if self.backend_name != "auto":
            raise RuntimeError(
                f'backend="{self.backend_name}" cannot run here: {reason}. Use backend="auto".'
            ) from None


def has_work(run: Run, settings: list[Settings], buckets: list[Bucket]) -> bool:
    """Say whether there is a step to take. A rank with no gradient must still answer the others."""
    has_grads = any(grad is not None for bucket in buckets for grad in bucket.columns["grad"])
    may_move = True in [group.lr_nonzero is not False for group in settings]
    return may_move and (has_grads or run.ranks.process_group is not None)
