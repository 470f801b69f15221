"""What an update rule provides. _rules/ has the implementations.

A rule holds no state of its own. It declares the state that a parameter needs, turns the scalars
of a step into coefficients, and maps tensors to their new values. Its optional parts are objects:
`Averaging`, a `Controller`, `Voting` and any `Preconditioner`.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from .._formulas.arithmetic import Arithmetic, Scalar
from .._formulas.auto_threshold import AutoThreshold, Thresholds
from .._formulas.bias_test import threshold_for
from .._formulas.clipping import Clip, Norms, decide_clip
from .controller import Controller
from .preconditioner import Preconditioner
from .scalars import ClipUnit, Settings
from .tensors import Columns, StateSpec

Group = dict[str, Any]
Check = Callable[[str, Any], Any]


class NoOptions(NamedTuple):
    """The options of a rule that has none."""


class TensorScalars(NamedTuple):
    """A parameter's numbers. A rule's own type has this field, and more."""

    missed: Scalar = 0.0  # steps since the tensor's last update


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


class Voting(Protocol):
    """A decision that all tensors take together, from the votes that they cast one step before."""

    Votes: Any  # a named tuple of sums over the tensors, which are then averaged over ranks
    Consensus: Any  # a named tuple of what was decided

    def vote(self, ops: Arithmetic, coefficients: Any, scalars: Any, numel: Scalar) -> Any:
        """Return the `Votes` of one updated tensor."""

    def count(self, ops: Arithmetic, old: Any, votes: Any, k: Scalar) -> Any:
        """Return the `Consensus` of step ``k``."""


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

    averaging = Averaging()
    controller = Controller()
    voting: Voting | None = None
    preconditioners: Mapping[str, Preconditioner] = {}  # by the value of the option "precondition"

    def __init_subclass__(cls) -> None:
        # A C or Triton kernel does the work of `update` and `averaging` as they are in the class
        # that set `kernel`. So a subclass that overrides either must not inherit it.
        named_by = next(base for base in cls.__mro__ if "kernel" in vars(base))
        if any(getattr(cls, name) is not getattr(named_by, name) for name in _IN_KERNELS):
            cls.kernel = None

    def read_options(self, group: Group) -> Any:
        """Return the group's values of `options`, as a named tuple of floats and bools."""
        return NoOptions()

    def state_for(self, group: Group, dtype: torch.dtype) -> tuple[StateSpec, ...]:
        """Return the state that a parameter of this group and dtype keeps."""
        return self.state

    def auto_threshold(self, group: Group) -> AutoThreshold | None:
        """Return what keeps the group's history of gradient norms, if it needs one."""
        return threshold_for(group)

    def fixed_threshold(self, ops: Arithmetic, settings: Settings, k: Scalar) -> Scalar:
        """Return a numeric ``clip`` in the units of the gradient."""
        return settings.clip

    def coefficients(self, ops: Arithmetic, settings: Settings, unit: ClipUnit) -> tuple[Any, Any]:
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
