"""What a step-size controller provides. _controllers/ has the implementations."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from .._formulas.arithmetic import Arithmetic, Scalar
from .scalars import ClipUnit


@dataclass(slots=True)
class Observation:
    """What a rule tells its controller about one clip unit."""

    unit: ClipUnit
    lr: Scalar  # the step size that the user's options ask for
    num_updates: Scalar  # steps that have moved z, with this one
    typical_norm: Scalar  # the gradient is divided by this
    # The rest is given by a rule that divides each element by its RMS, √v.
    clipped_norm: Scalar = 0.0
    has_gradient: Scalar = True  # false if it is all zeros
    is_sparse: Scalar = False
    moment_sum: Scalar = 1.0  # Σv, with this gradient, in units of typical_norm²
    last_moment_sum: Scalar = 1.0  # and without it
    averaging_weight: Scalar = 1.0  # w in y ← y + w·(z − y)
    max_step_size: Scalar = math.inf  # the user's limit on the step size at lr=1


class NoState(NamedTuple):
    """The state of a controller that keeps none."""


class Controller:
    """The base class, which leaves the step size as the user set it."""

    State: ClassVar[Any] = NoState
    """A named tuple of its numbers for each tensor. Its fields must end `Rule.Scalars`."""

    distance_from: ClassVar[str | None] = None
    """The state tensor whose distance from ``y`` is measured every few steps."""

    lr_is_upper_limit: ClassVar[bool] = False
    """Whether ``lr`` may have no effect. The coefficients then have a field ``lr_has_effect``."""

    reports_effective_lr: ClassVar[bool] = False
    """Whether the coefficients have a field ``effective_lr``, for `Stats`."""

    def next_radius(
        self, ops: Arithmetic, radius: Scalar, distance: Scalar, y_norm: Scalar
    ) -> Scalar:
        """Return what `History.radius` keeps of a newly measured distance."""
        raise NotImplementedError

    def step_size(self, ops: Arithmetic, state: Any, seen: Observation) -> tuple[Scalar, Any]:
        """Return the step size and the new `State`. ``state`` has the fields of the old one."""
        return seen.lr, NoState()
