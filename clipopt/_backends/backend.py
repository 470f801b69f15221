"""What a backend provides. torch_ops/, native/ and triton/ implement it.

A backend runs the three phases of a step: `measure`, `decide` and `apply`. The scalar formulas of
`decide` are in _engine/decision.py. The torch backend evaluates them at every step. The C and
Triton backends run a trace of them, which _backends/tracing.py describes.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .. import _torch_compat
from .._methods.arithmetic import Scalar
from .._methods.clipping import Norms
from .._methods.rule import Bucket, BucketUpdate, Rule, Settings, State
from .._methods.stages import Stages

Cache = dict[Hashable, Any]
"""What a backend keeps from one step to the next. Any of it may be dropped at any time."""
Reduction = Callable[[list[Tensor], Tensor], tuple[list[Tensor], Tensor]]
"""Merges norms over ranks. It takes each bucket's table of local `Norms`, and one more row for the
total. It returns the merged tables and the total."""
Gradients = Mapping[int, list[Tensor | None]]
"""Columns of gradients, each under the index of its bucket."""


class Unsupported(Exception):
    """A backend declines a rule or some tensors; the message says why."""


class WorkFlags(NamedTuple):
    """The optional work that a step must do. The device still decides whether it has an effect."""

    distance: bool = True
    restart: bool = True
    edits: bool = True


@dataclass(slots=True)
class Job:
    """The tensors of a step, sorted into buckets, and the numbers that hold for all of them."""

    rule: Rule
    record: State
    settings: list[Settings]  # of every group, even one with no gradient on this rank
    buckets: list[Bucket]
    example: Tensor  # the scalars go on its device
    cache: Cache
    across_ranks: Reduction | None = None
    late_tensors: int = 0  # how many of this rank's tensors join the run in this step
    loss_scale: Tensor | None = None  # the gradients are still multiplied by it
    overflow: Scalar = 0.0  # above 0 if ``GradScaler`` wants the step left out
    backend_name: str = "auto"
    nonfinite: str = "skip"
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

    @property
    def highest_lr(self) -> Scalar:
        """Of all groups. If it is 0, no step is taken."""
        rates = [group.lr for group in self.settings]
        return _extreme(rates, max, Tensor.clamp_min)

    @property
    def first_threshold(self) -> Scalar:
        """The lowest of all groups, which is that of the whole model's norm."""
        thresholds = [group.first_threshold for group in self.settings]
        return _extreme(thresholds, min, Tensor.clamp_max)


def _extreme(values: list[Scalar], of_numbers: Any, of_tensors: Any) -> Scalar:
    """Return the greatest or the least of some scalars, with no host sync."""
    if len(values) == 1:
        return values[0]
    found = of_numbers([value for value in values if not isinstance(value, Tensor)], default=None)
    for value in values:
        if isinstance(value, Tensor):
            found = value if found is None else of_tensors(value, found)
    return found


@dataclass(slots=True)
class Measurement:
    """The norms of a step, merged over all ranks."""

    norms: Sequence[Norms]  # of each bucket's clip units
    total: Norms  # only the formulas read it, so a backend that runs a trace leaves it empty
    distance_due: Scalar  # whether they include the distances


@dataclass(slots=True)
class Decision:
    """What the formulas made of a `Measurement`."""

    step_taken: Scalar
    skipped: Scalar  # because a gradient is not finite
    restart_due: Scalar  # false if the backend's own kernels restart
    updates: Sequence[BucketUpdate]
    records: Any = None  # the new scalars, unless the backend has stored them


class Backend(Protocol):
    """A backend for one `Job`. Its constructor raises `Unsupported` to decline it."""

    name: str
    writes: list[object]  # empty until `apply` may have changed a tensor

    def measure(self) -> Measurement:
        """Take the norms in one pass, and merge them over ranks."""

    def decide(self, measurement: Measurement) -> Decision:
        """Run the formulas."""

    def apply(self, decision: Decision, gradients: Gradients) -> None:
        """Run the rule. A bucket whose index is in ``gradients`` uses those in place of its own."""
