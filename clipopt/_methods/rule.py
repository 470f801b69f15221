"""What an update rule provides, and the scalars that a step gives it.

A rule holds no state of its own. It declares the state that a parameter needs, turns the scalars
of a step into coefficients, and maps tensors to their new values. Its optional parts are objects:
an `Averaging` and a `Controller`.

A *clip unit* is the set of elements whose gradient is clipped by one norm: the whole model, or one
tensor. One record serves all of a bucket's units: its fields are vectors where they differ.
"""

import math
from array import array
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from .arithmetic import Arithmetic, Record, Scalar
from .clipping import Clip, Norms, Shape, decide_clip
from .consensus import NO_CONSENSUS, Consensus
from .threshold import AutoThreshold, History, StepScale, Thresholds

# How the parts of a step name, declare and group tensors.

State = dict[str, Any]
"""One parameter's entry in ``optimizer.state``, or the run's record."""
Columns = Mapping[str, Tensor]
"""Tensors by name: "param", "grad" and the keys of the state, all real and at least float32."""


class StateSpec(NamedTuple):
    """The declaration of one tensor in a parameter's state."""

    name: str
    # It starts as a copy of the weights, as zeros, or as 1/(the model's number of elements).
    # A restart sets the first two kinds again.
    initial: Literal["weights", "zeros", "uniform"] = "zeros"
    shape: Callable[[torch.Size], tuple[int, ...]] | None = None  # None for the parameter's
    needs: tuple[str, ...] = ()  # a checkpoint that has it must have these too


# A tensor's *role* in a step. They are numbers, since the formulas compare them on a device.
UPDATED = 0
IDLE = 1  # measured, but not updated
FROZEN = 2  # idle, and eval mode shows its training weights
ABSENT = 3  # it has neither a gradient nor state tensors, so the step changes nothing of it


@dataclass(slots=True)
class Bucket:
    """Tensors of one group, device and dtype that take the same kind of step.

    It keeps its tensors whether or not they have gradients, so backends can keep their tables.
    """

    group: int
    # Real and local to this rank, and named as in `Columns`. A missing gradient is None.
    columns: dict[str, list[Any]]
    params: list[Tensor]  # as the user knows them
    states: list[State]
    per_tensor: bool  # each tensor is a clip unit of its own
    late: bool = False  # each tensor counts its steps from when it joined the run
    roles: dict[int, int] = field(default_factory=dict)  # by place, unless it is `UPDATED`
    shard: Any = None
    # For each tensor that is a shard or is not stored row by row, its `clipping.sample_offsets`.
    sample_offsets: dict[int, "array[int]"] = field(default_factory=dict)
    # Only for precondition="matrix": "param" and "grad", before they were made local.
    to_whiten: dict[str, list[Any]] | None = None
    # Where a column holds a copy of some rows: the whole tensor, their indices, and that copy.
    used_rows: list[tuple[Tensor, tuple[Tensor, ...], Tensor]] = field(default_factory=list)

    @property
    def tensors(self) -> list[Tensor]:
        """The column that the others must match: the parameters, or a clipper's gradients."""
        return self.columns["param" if "param" in self.columns else "grad"]

    @property
    def has_updates(self) -> bool:
        """Whether the step updates any of its tensors."""
        return len(self.roles) < len(self.states)

    def places(self, role: int = UPDATED) -> list[int]:
        """Return the places of the tensors that have a role."""
        return [i for i in range(len(self.states)) if self.roles.get(i, UPDATED) == role]

    def updated(self, column: list[Any]) -> list[Any]:
        """Return a column's items for the tensors that the step updates."""
        roles = self.roles
        return [item for i, item in enumerate(column) if i not in roles] if roles else column

    def selected(self, places: Sequence[int], names: Collection[str]) -> dict[str, list[Tensor]]:
        """Return some places of those named columns that it has."""
        columns = self.columns
        return {name: [columns[name][i] for i in places] for name in columns if name in names}


def state_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return the dtype of the state and the arithmetic for parameters of this dtype."""
    return torch.promote_types(dtype, torch.float32)


def memory_order(tensor: Tensor) -> tuple[int, ...]:
    """Return a tensor's dimensions as it stores them, the outermost first."""
    dims = range(tensor.dim())
    return tuple(dims if tensor.is_contiguous() else sorted(dims, key=tensor.stride, reverse=True))


# The interface of a rule.


@dataclass(slots=True)
class Settings:
    """One parameter group's options at one step.

    A backend may trace any `Scalar` and any of the ``options``, so do not branch on one.
    """

    lr: Scalar
    clip: Scalar  # infinite for "auto" and None
    first_threshold: Scalar  # the most that "auto" lets through while it has no history
    lr_nonzero: Scalar
    auto: bool  # clip="auto"
    mode: str  # clip_mode
    auto_threshold: AutoThreshold | None  # None if no history of gradient norms is needed
    averages: bool
    clip_decay: Scalar
    options: Any  # what `Rule.read_options` returned: floats and bools
    whitens: bool = False  # precondition="matrix"


@dataclass(slots=True)
class ClipUnit:
    """What a step knows of one clip unit."""

    k: Scalar  # steps since the last restart, or since the tensor joined the run
    norms: Norms
    history: History  # includes this step's gradient
    scale: StepScale
    distance_due: Scalar  # whether `norms` has the distances, which few steps measure
    clip: Clip
    scalars: Any  # the `Rule.Scalars` that the last update left
    recent_rms: Scalar  # of one element of a recent clipped gradient
    consensus: Consensus = NO_CONSENSUS
    highest_lr: Scalar = 0.0  # of any group, in any step so far


@dataclass(slots=True)
class BucketUpdate:
    """What a step has decided for one bucket."""

    settings: Settings
    coefficients: Any
    apply_update: Scalar  # if false, every bit of the bucket stays as it is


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
    lookahead: Scalar = 1.0  # 1 − momentum: the share of a step of z that x takes at once
    max_step_size: Scalar = math.inf  # the user's limit on the step size at lr=1
    is_rate: Scalar = False  # `lr` is in AdamW's units, and not a factor on the step size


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

    def step_size(self, ops: Arithmetic, state: Any, seen: Observation) -> tuple[Scalar, Record]:
        """Return the step size and the new `State`. ``state`` has the fields of the old one."""
        return seen.lr, NoState()


Group = dict[str, Any]
Check = Callable[[str, Any], Any]


class NewTensor(NamedTuple):
    """A parameter that is about to take its first step."""

    group: Group
    shape: Shape
    weights: Callable[[], Tensor]  # gathers it whole, so every rank must call it for the same ones


class NoOptions(NamedTuple):
    """The options of a rule that has none."""


class TensorScalars(NamedTuple):
    """A parameter's numbers. A rule's own type must have ``missed`` too."""

    missed: Scalar = 0.0  # steps since the tensor's last update
    averaged_from: Scalar = 0.0  # the step at which its average last began again


class Averaging:
    """How a rule's state holds its two sets of weights. In this base class it holds neither.

    The *iterate* is the training weights. Eval mode shows the averaged weights in its place.
    """

    averaged_terms: ClassVar[tuple[str, ...]] = ()
    """The averaged weights are the sum of these state tensors."""

    def is_on(self, group: Group) -> bool:
        """Say whether a group has averaged weights besides its training weights."""
        return False

    def averaged(self, state: Columns) -> Tensor | None:
        """Return the averaged weights, if the state holds them."""
        terms = [state[name] for name in self.averaged_terms if name in state]
        return sum(terms[1:], terms[0]) if terms else None

    def iterate(self, state: Columns, scalars: Any) -> Tensor | None:
        """Return what the last step wrote to the parameter, if the state can tell."""
        return None

    def last_iterate(self, old: Columns, coefficients: Any) -> Tensor | None:
        """Return `iterate` from inside a step, which has coefficients and not scalars."""
        return self.iterate(old, None)

    def adopt_edits(self, old: Columns, coefficients: Any, dtype: torch.dtype) -> dict[str, Tensor]:
        """Return the state made to agree with a parameter that the user has changed."""
        return {}

    def begin_at(self, state: Columns, weights: Tensor) -> None:
        """Make both sets of weights these, in place."""

    def scalars_at_beginning(self, k: Scalar) -> State:
        """Return the `Rule.Scalars` that change if the average begins again at step ``k``."""
        return {"averaged_from": k}


class Rule:
    """The base class of update rules. Only `coefficients` and `update` have no default."""

    options: Mapping[str, Check] = {}
    """The rule's own options, each with the function that validates it."""

    state: tuple[StateSpec, ...] = ()
    """Every state tensor that it may keep."""

    Scalars: Any = TensorScalars

    kernel: str | None = None
    """The name of its compiled kernel. Without one, only the torch backend takes the rule."""

    first_move: float = math.inf
    """How far the first gradient may move the weights, while there is none to compare it with."""

    threshold = AutoThreshold()
    averaging = Averaging()
    controller = Controller()
    has_consensus = False  # its tensors vote as in consensus.py

    def __init_subclass__(cls) -> None:
        # A C or Triton kernel does the work of `update` and `averaging` as they are in the class
        # that set `kernel`. So a subclass that overrides either must not inherit it.
        named_by = next(base for base in cls.__mro__ if "kernel" in vars(base))
        if any(getattr(cls, name) is not getattr(named_by, name) for name in _IN_KERNELS):
            cls.kernel = None

    def read_options(self, group: Group) -> Record:
        """Return the group's values of `options`, as a named tuple of floats and bools."""
        return NoOptions()

    def state_for(self, group: Group, dtype: torch.dtype) -> tuple[StateSpec, ...]:
        """Return the state that a parameter of this group and dtype keeps."""
        return self.state

    def whitens(self, group: Group) -> bool:
        """Say whether a group's matrices are whitened, by _matrix/, before `update`."""
        return False

    def is_rowwise(self, group: Group) -> bool:
        """Say whether a step leaves alone every element whose gradient is zero."""
        return False

    def first_scalars(self, tensors: Sequence[NewTensor]) -> list[State]:
        """Return those `Scalars` of each new state that do not begin at their defaults."""
        return [{} for _ in tensors]

    def auto_threshold(self, group: Group) -> AutoThreshold | None:
        """Return what keeps the group's history of gradient norms, if it needs one."""
        return self.threshold if isinstance(group["clip"], str) else None

    def fixed_threshold(self, ops: Arithmetic, settings: Settings, k: Scalar) -> Scalar:
        """Return a numeric ``clip`` in the units of the gradient."""
        return settings.clip

    def coefficients(
        self, ops: Arithmetic, settings: Settings, unit: ClipUnit
    ) -> tuple[Record, Record | None]:
        """Return a named tuple of the scalars that `update` needs, and the new `Scalars`.

        Use ``ops.where`` in place of ``if``, since the values may be on a device.
        """
        raise NotImplementedError

    def update(
        self, old: Columns, coefficients: Any, settings: Settings, out: Columns
    ) -> dict[str, Tensor]:
        """Return the columns that change. Write to no old one, except through ``out``.

        To save a copy, an operation may be given ``out=out.get(name)``. That is the old column
        itself if the step is sure to be taken, so do not read the old one afterwards.

        If the rule `is_elementwise`, tensors may come joined, or cut into pieces.
        """
        raise NotImplementedError


_IN_KERNELS = ("update", "averaging")


def is_elementwise(rule: Rule) -> bool:
    """Say whether all of a rule's state has its parameter's shape."""
    return not any(spec.shape for spec in rule.state)


def clip_for(
    ops: Arithmetic, rule: Rule, settings: Settings, k: Scalar, norms: Norms, found: Thresholds
) -> Clip:
    """Return the clipping of a unit, at the automatic threshold or at the user's."""
    if settings.auto:
        threshold = found.value if settings.mode == "value" else found.norm
    else:
        threshold = rule.fixed_threshold(ops, settings, k)
    return decide_clip(ops, norms, threshold, settings.mode)


def clipped(grad: Tensor, coefficients: Any, settings: Settings, scale: Scalar = None) -> Tensor:
    """Return ``clip(grad)/scale`` as a new tensor. The coefficients include those of a `Clip`."""
    factor = coefficients.factor if scale is None else coefficients.factor / scale
    if settings.mode == "value":
        return grad.clamp(-coefficients.bound, coefficients.bound).mul_(factor)
    return (grad / coefficients.divisor).mul_(factor)
