"""Which parameters are not being trained, and for how long. The host knows this by itself."""

from collections.abc import Iterable
from operator import attrgetter
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.parameter import is_lazy

from .._rules.rule import Group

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
        self.steps = steps  # of the run; on a GPU, skipped ones count too
        self.absences = absences or {}

    @property
    def is_late(self) -> bool:
        """Whether a parameter that appears now has missed much of the run."""
        return self.steps >= LONG_ABSENCE

    def add(self, params: Iterable[Tensor]) -> None:
        """Note parameters that are new to the optimizer."""
        if self.steps:
            self.absences.update(dict.fromkeys(params, Absence(self.steps, frozen=True)))

    def returning(self, idle: dict[Tensor, bool]) -> list[Tensor]:
        """Return the parameters that train again in this step, and should start afresh."""
        return [
            param
            for param, absence in self.absences.items()
            if self._is_long(absence) and param not in idle and param.grad is not None
        ]

    def is_frozen(self, param: Tensor) -> bool:
        """Say whether the other parameters have come to rely on this one's present values."""
        absence = self.absences.get(param)
        return absence is not None and (absence.frozen or self._is_long(absence))

    def advance(self, idle: dict[Tensor, bool]) -> None:
        """Count a step. ``idle`` says of each parameter left out whether it is frozen."""
        self.steps += 1
        if idle or self.absences:
            past = {param: absence.steps for param, absence in self.absences.items()}
            self.absences = {it: Absence(past.get(it, 0) + 1, idle[it]) for it in idle}

    def _is_long(self, absence: Absence) -> bool:
        # A rarely used parameter is absent for ever smaller shares of the run, so it settles down.
        return absence.steps >= LONG_ABSENCE and (absence.frozen or 2 * absence.steps > self.steps)


def without_gradients(
    params: list[Tensor], grads: list[Tensor | None], groups: list[Group]
) -> dict[Tensor, bool]:
    """Return the parameters that have no gradient, each with whether it is frozen."""
    # FSDP1 leaves a parameter empty on the ranks that hold none of it.
    pairs = zip(params, grads, strict=True)
    idle = [it for it, grad in pairs if grad is None and (is_lazy(it) or it.numel())]
    means_frozen = bool(idle) and _uses_autograd(groups)
    return {param: means_frozen and not param.requires_grad for param in idle}


def drop_leftover_zeros(params: list[Tensor], grads: list[Any], groups: list[Group]) -> list[Any]:
    """Return the gradients, less the zeros that ``set_to_none=False`` leaves on frozen parameters.

    Only a frozen parameter that has a gradient costs a host synchronisation.
    """
    if all(map(_requires_grad, params)) or not _uses_autograd(groups):
        return grads
    pairs = zip(params, grads, strict=True)
    return [None if not it.requires_grad and _is_all_zeros(grad) else grad for it, grad in pairs]


def _uses_autograd(groups: list[Group]) -> bool:
    """Where all gradients are set by hand, requires_grad says nothing."""
    return any(any(map(_requires_grad, group["params"])) for group in groups)


def _is_all_zeros(grad: Tensor | None) -> bool:
    return type(grad) is Tensor and not grad.is_meta and not grad.any()
