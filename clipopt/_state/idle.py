"""Which parameters are not being trained, and for how long.

On a GPU, Python cannot see without a host sync which steps were skipped for a NaN or an infinity.
It counts those too, and `IdleLog.settle` makes the counts exact before anything depends on them.
"""

from collections.abc import Iterable
from itertools import compress, repeat
from operator import attrgetter, is_, not_
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.parameter import is_lazy

from .._backends.host import can_wait_for, to_numbers
from .._formulas.arithmetic import Scalar
from .._interfaces.rule import Group
from .._interfaces.tensors import State
from .records import count

# A parameter that returns sooner than this, such as an expert of a mixture, carries on as it was.
LONG_ABSENCE = 50

_requires_grad = attrgetter("requires_grad")


class Absence(NamedTuple):
    """The steps in a row that a parameter has not been updated in."""

    steps: int
    frozen: bool  # on purpose, by requires_grad or by lr=0, and not for want of a gradient


class IdleLog:
    """The absences of the parameters that the last step left out."""

    def __init__(self, steps: int = 0, absences: dict[Tensor, Absence] | None = None) -> None:
        self.steps = steps  # of the run
        self.absences = absences or {}
        self._is_exact = True
        self._began: dict[Tensor, Tensor] = {}  # the device's count, if it began while inexact

    def is_late(self, record: State) -> bool:
        """Say whether a parameter that appears now has missed much of the run."""
        if self.steps >= LONG_ABSENCE:
            self.settle(record)
        return self.steps >= LONG_ABSENCE

    def settle(self, record: State) -> None:
        """Take the steps that a device skipped out of the counts. This may be a host sync."""
        if self._is_exact or not can_wait_for(count(record)):
            return
        steps, *counts = to_numbers([count(record), *self._began.values()])
        began, skipped = dict(zip(self._began, counts, strict=True)), self.steps - steps
        self.absences = {
            param: Absence(steps - began[param] if param in began else missed - skipped, frozen)
            for param, (missed, frozen) in self.absences.items()
        }
        self.steps, self._began, self._is_exact = steps, {}, True

    def add(self, params: Iterable[Tensor]) -> None:
        """Note parameters that are new to the optimizer."""
        if self.steps:
            self.absences.update(dict.fromkeys(params, Absence(self.steps, frozen=True)))

    def returning(self, idle: dict[Tensor, bool], record: State) -> list[Tensor]:
        """Return the parameters that train again in this step, and should start afresh."""
        back = [
            param
            for param, absence in self.absences.items()
            if absence.steps >= LONG_ABSENCE and param not in idle and param.grad is not None
        ]
        if back:
            self.settle(record)
        return [param for param in back if self._is_long(self.absences[param])]

    def is_frozen(self, param: Tensor) -> bool:
        """Say whether it is frozen or long idle. Eval mode then shows its training weights."""
        absence = self.absences.get(param)
        return absence is not None and (absence.frozen or self._is_long(absence))

    def advance(self, idle: dict[Tensor, bool], taken: Scalar, record: State) -> None:
        """Count a step. ``idle`` says of each parameter left out whether it is frozen."""
        if taken is False:
            return
        self.steps += 1
        self._is_exact = self._is_exact and taken is True
        if not idle and not self.absences:
            return
        past, new = self.absences, idle.keys() - self.absences.keys()
        self._began = {param: steps for param, steps in self._began.items() if param in idle}
        if new and not self._is_exact:
            self._began |= dict.fromkeys(new, count(record) + taken * -1)
        self.absences = {
            param: Absence(1 if param in new else past[param].steps + 1, frozen)
            for param, frozen in idle.items()
        }

    def _is_long(self, absence: Absence) -> bool:
        # Unless it was frozen, it must also have missed over half of the run. So a rarely used
        # parameter stops being restarted as the run grows.
        return absence.steps >= LONG_ABSENCE and (absence.frozen or 2 * absence.steps > self.steps)


def without_gradients(
    params: list[Tensor], grads: list[Tensor | None], uses_autograd: bool
) -> dict[Tensor, bool]:
    """Return the parameters that have no gradient, each with whether it is frozen."""
    # FSDP1 leaves a parameter empty on the ranks that hold none of it.
    lacking = compress(params, map(is_, grads, repeat(None)))
    idle = [param for param in lacking if is_lazy(param) or param.numel()]
    return {param: uses_autograd and not param.requires_grad for param in idle}


def drop_leftover_zeros(params: list[Tensor], grads: list[Any]) -> list[Any]:
    """Return the gradients, less the zeros that ``set_to_none=False`` leaves on frozen parameters.

    Only a frozen parameter that has a gradient costs a host sync.
    """
    frozen = compress(range(len(params)), map(not_, map(_requires_grad, params)))
    suspects = [i for i in frozen if grads[i] is not None]
    if not suspects:
        return grads
    zeros = {i for i in suspects if _is_all_zeros(grads[i])}
    return [None if i in zeros else grad for i, grad in enumerate(grads)]


def is_autograd_used(groups: list[Group]) -> bool:
    """Say whether ``requires_grad`` marks frozen parameters, and not gradients set by hand."""
    return any(any(map(_requires_grad, group["params"])) for group in groups)


def _is_all_zeros(grad: Tensor | None) -> bool:
    return type(grad) is Tensor and not grad.is_meta and not grad.any()
