"""What an update rule provides, and what it is given.

A rule holds no state of its own. It declares the state that a parameter needs, turns the scalars
of a step into coefficients, and maps tensors to their new values. `_optim` owns the state and
the order of a step, and `_backends` runs the update.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from .._formulas.arithmetic import Arithmetic, Scalar
from .._formulas.automatic import History, furthest_radius
from .._formulas.clipping import Clip, Norms
from .._formulas.consensus import Consensus, Votes

Group = dict[str, Any]
Check = Callable[[str, Any], Any]
Columns = Mapping[str, Tensor]
"""Tensors by name: "param", "grad" and the keys of the state, all real and at least float32."""


@dataclass(slots=True)
class Settings:
    """One parameter group's options at one step.

    A backend may move any float to its device, so branch only on bools and strings.
    """

    lr: Scalar
    clip: Scalar  # infinite for "auto" and None
    first_threshold: Scalar  # the most that "auto" lets through while it has no history
    lr_nonzero: Scalar
    auto: bool
    mode: str
    keeps_history: bool
    averages: bool
    widens: bool
    clip_decay: float
    own: Any  # what `Rule.read_options` returned
    whitens: bool = False  # the group's matrices, or in a step the bucket; see whitening.py


class NoOptions(NamedTuple):
    """The options of a rule that has none."""


class StateSpec(NamedTuple):
    """One tensor of a parameter's state."""

    name: str
    # The first value: the weights, zero, or 1 over the model's number of elements. A restart
    # sets the first two again.
    initial: Literal["weights", "zeros", "uniform"] = "zeros"
    shape: Callable[[torch.Size], tuple[int, ...]] | None = None  # None for the parameter's
    is_replicated: bool = False  # of its own shape, and whole on every rank


class TensorScalars(NamedTuple):
    """The numbers in a parameter's state. A rule's own type adds coefficients to remember."""

    missed: Scalar = 0.0  # steps since the tensor's last update


@dataclass(slots=True)
class Row:
    """What a step knows of one row: the whole model, or one tensor."""

    k: Scalar  # steps since the last restart, or since the tensor joined the run
    norms: Norms
    history: History  # with this step's gradient
    typical_norm: Scalar  # without it
    distance_due: Scalar  # whether the norms hold distances
    clip: Clip
    scalars: Any  # of the type `Rule.Scalars`
    recent_rms: Scalar  # of one element of a recent clipped gradient
    consensus: Consensus | None  # if the rule takes votes
    freshness: Scalar = 0.0  # of the weights, in a whitened matrix's first step; see spectrum.py


class Rule:
    """The base class of update rules. Only `coefficients` and `update` have no default."""

    options: ClassVar[Mapping[str, Check]] = {}
    """The rule's own options, each with the function that validates it."""

    state: ClassVar[tuple[StateSpec, ...]] = ()
    """Every state tensor that it may keep."""

    Scalars: ClassVar[Any] = TensorScalars
    """A named tuple of ``missed`` and of the coefficients that the state keeps for a step."""

    result_terms: ClassVar[tuple[str, ...]] = ()
    """The result is the sum of these state tensors. Without them it is the parameter."""

    saved_iterate: ClassVar[str] = "edited_x"
    """The key of the state that holds the training weights in eval mode."""

    saves_iterate_always: ClassVar[bool] = False
    """Whether `iterate` may round otherwise than a step, so that eval mode must keep a copy."""

    kernel: ClassVar[str | None] = None
    """The name of its compiled kernel. Without one, only the torch backend takes the rule."""

    first_move: ClassVar[float] = math.inf
    """How far the first gradient may move the weights, while there is none to compare it with."""

    distance_from: ClassVar[str | None] = None
    """The state tensor whose distance from ``y`` is measured now and then, for `next_radius`."""

    reports_effective_lr: ClassVar[bool] = False
    """Whether the coefficients have a field ``effective_lr``, for `Stats`."""

    widening_factor: ClassVar[float] = 2.0
    """How many times the threshold widens each time that clipping is found to be biased."""

    takes_votes: ClassVar[bool] = False
    """Whether its tensors `vote`, and follow the `Consensus` of the model."""

    lr_is_upper_limit: ClassVar[bool] = False
    """Whether ``lr`` may have no effect. The coefficients then have a field ``lr_has_effect``."""

    @property
    def is_elementwise(self) -> bool:
        """Whether all state has its parameter's shape, so that tensors can be joined."""
        return not any(spec.shape for spec in self.state)

    def read_options(self, group: Group) -> Any:
        """Return the group's values of `options`, as a named tuple."""
        return NoOptions()

    def needs_history(self, group: Group) -> bool:
        """Say whether it needs the typical gradient norm even at a fixed threshold."""
        return False

    def averages(self, group: Group) -> bool:
        """Say whether the result is another point than the training weights."""
        return False

    def state_for(self, group: Group, dtype: torch.dtype) -> tuple[StateSpec, ...]:
        """Return the state that a parameter of this group and dtype keeps."""
        return self.state

    def widens(self, group: Group) -> bool:
        """Say whether the automatic threshold widens when clipping is found to be biased."""
        return group.get("debias", False)

    def whitens(self, group: Group) -> bool:
        """Say whether the gradients of a group's matrices are whitened before `update`."""
        return False

    def after_whitening(self, coefficients: Any) -> Any:
        """Return the coefficients for a gradient that is clipped already, and of typical norm 1."""
        raise NotImplementedError

    def headroom(self, ops: Arithmetic, moves: Scalar) -> Scalar | None:
        """Return the automatic threshold over the typical norm, if it is not the usual 3."""
        return None

    def next_radius(
        self, ops: Arithmetic, radius: Scalar, distance: Scalar, y_norm: Scalar
    ) -> Scalar:
        """Return `History.radius` after a new measure of the distance."""
        return furthest_radius(ops, radius, distance, y_norm)

    def fixed_threshold(self, ops: Arithmetic, settings: Settings, k: Scalar) -> Scalar:
        """Return a numeric ``clip`` in the units of the gradient."""
        return settings.clip

    def coefficients(self, ops: Arithmetic, settings: Settings, row: Row) -> Any:
        """Return a named tuple of the scalars that `update` needs. Never branch on their values."""
        raise NotImplementedError

    def vote(self, ops: Arithmetic, coefficients: Any, numel: Scalar) -> Votes:
        """Return the votes of a tensor that was updated with these coefficients."""
        raise NotImplementedError

    def update(
        self, old: Columns, coefficients: Any, settings: Settings, out: Columns
    ) -> dict[str, Tensor]:
        """Return the columns that change. Write to no old one, except through ``out``.

        To save a copy, an operation may be given ``out=out.get(name)``. That is the old column
        itself if the step is sure to be taken, so do not read the old one afterwards.

        If all state has its parameter's shape, tensors may come joined, or cut into pieces.
        """
        raise NotImplementedError

    def iterate(self, state: Columns, scalars: Any) -> Tensor | None:
        """Return what the last step wrote to the parameter, if the state can tell."""
        return None

    def last_iterate(self, old: Columns, coefficients: Any) -> Tensor | None:
        """Return `iterate`, in a step that has these coefficients."""
        return None

    def adopt_edits(self, old: Columns, coefficients: Any, dtype: torch.dtype) -> dict[str, Tensor]:
        """Return the state made to agree with a parameter that differs from `iterate`."""
        return {}

    def result(self, state: Columns) -> Tensor | None:
        """Return the method's result, if the state holds it."""
        terms = [state[name] for name in self.result_terms if name in state]
        return sum(terms[1:], terms[0]) if terms else None


def state_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return the dtype of the state and the arithmetic for parameters of this dtype."""
    return torch.promote_types(dtype, torch.float32)


def clipped(grad: Tensor, coefficients: Any, settings: Settings, unit: Scalar = None) -> Tensor:
    """Return a new tensor, clipped by coefficients that include those of a `Clip`, over a unit."""
    factor = coefficients.factor if unit is None else coefficients.factor / unit
    if settings.mode == "value":
        return grad.clamp(-coefficients.bound, coefficients.bound).mul_(factor)
    return (grad / coefficients.divisor).mul_(factor)
