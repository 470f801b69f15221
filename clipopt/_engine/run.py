"""What an optimizer or a clipper keeps about the run as a whole."""

import warnings
from collections.abc import Callable, Iterable
from copy import deepcopy
from itertools import compress, repeat
from operator import attrgetter, is_, not_
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.parameter import is_lazy

from .._backends.backend import Cache
from .._backends.host import can_read, can_wait_for, to_numbers
from .._backends.torch_ops.lagged_readback import LaggedReadback
from .._checks import StateDict
from .._methods.arithmetic import Scalar
from .._methods.rule import Group, Rule, State
from .modules import Modules
from .ranks import Ranks
from .records import RUN_COUNTS, count, new_record
from .stats import Names, Stats, TensorStats, Tracked, make_stats, read_tensor_stats

# Which parameters are not being trained, and for how long.
#
# On a GPU, Python cannot see without a host sync which steps were skipped for a NaN or an infinity.
# It counts those too, and `IdleLog.settle` makes the counts exact before anything depends on them.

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


def drop_leftover_zeros(params: list[Tensor], grads: list[Tensor | None]) -> list[Tensor | None]:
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


class Run:
    """A run's record, and what the host knows besides."""

    def __init__(self, rule: Rule, ranks: Ranks) -> None:
        self.rule, self.ranks = rule, ranks
        self.record = new_record(rule)  # a group that holds another has been loaded from outside
        self.idle = IdleLog()
        self.cache: Cache = {}
        self.readback = LaggedReadback(RUN_COUNTS)
        self.last_backend: str | None = None
        self.modules = Modules()
        self.link: Any = None  # to a model that was handed over
        self.steps_in_eval_mode = False  # that model was in eval mode for the last step
        self.model_was_loaded = False  # since the last step, as its link saw
        self.showed_averaged = False  # since the last step, and with no edit waiting
        self.versions: tuple[list[int], list[int]] | None = None  # before and after the last switch
        self._warned: set[str] = set()

    def to_builtins(self) -> StateDict:
        """Return what a pickle keeps, in which no class of this package is named."""
        return {
            "process_group": self.ranks.process_group,
            "zero": self.ranks.zero,
            "replicas": self.ranks.replicas,
            "steps": self.idle.steps,
            "absences": {param: tuple(absence) for param, absence in self.idle.absences.items()},
            "last_backend": self.last_backend,
            "warned": set(self._warned),
            "model": self.notes_on_model(),
        }

    @classmethod
    def from_builtins(cls, rule: Rule, saved: StateDict) -> "Run":
        """Undo `to_builtins`."""
        run = cls(rule, Ranks(saved["process_group"], saved["zero"], saved["replicas"]))
        absences = {param: Absence(*fields) for param, fields in saved["absences"].items()}
        run.idle = IdleLog(saved["steps"], absences)
        run.last_backend, run._warned = saved["last_backend"], set(saved["warned"])
        run.read_notes_on_model(saved.get("model", {}))
        return run

    def notes_on_model(self) -> dict[str, bool]:
        """Return what a resumed run could not find out in time."""
        stale = self.modules.are_stale()
        return {"stale_statistics": stale, "steps_in_eval_mode": self.steps_in_eval_mode}

    def read_notes_on_model(self, notes: StateDict) -> None:
        """Undo `notes_on_model`."""
        self.modules.were_stale = bool(notes.get("stale_statistics"))
        self.steps_in_eval_mode = bool(notes.get("steps_in_eval_mode"))
        self.versions = None

    def read_step_count(self) -> None:
        """Follow the record, which may have been replaced, unless it is on a GPU."""
        if type(steps := count(self.record)) is int:
            self.idle.settle(self.record)
            self.idle.steps = steps

    def stats(self) -> Stats:
        """Return the stats as Python numbers. On a GPU this is where a skip is first seen."""
        self.idle.settle(self.record)
        stats = make_stats(self.rule, self.record, wait=True)
        if stats.skipped_steps and not can_read(self.record[RUN_COUNTS.key]):
            self.warn_of_skips()
        return stats

    def has_warned(self, message: str) -> bool:
        """Say whether `warn_once` has given this warning."""
        return message in self._warned

    def warn_once(self, message: str) -> None:
        """Give a warning that this optimizer has not given before."""
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def warn_of_skips(self) -> None:
        """Say that a step was skipped."""
        self.warn_once(
            "clipopt skipped a step because a gradient was non-finite (NaN or infinity); "
            "stats.skipped_steps counts this and any later ones"
        )


class RunOwner:
    """What an optimizer and a clipper have in common."""

    _run: Run
    _tracked: Callable[[Names], list[Tracked]]

    def __deepcopy__(self: Any, memo: dict[int, object]) -> Any:
        ranks = self._run.ranks  # a process group cannot be copied
        memo.update({id(group): group for group in (ranks.process_group, ranks.replicas)})
        memo[id(self)] = twin = object.__new__(type(self))
        twin.__setstate__(deepcopy(self.__getstate__(), memo))
        return twin

    @property
    def stats(self) -> Stats:
        """The last step and the totals. Reading this is a host sync on a GPU; a step is not."""
        return self._current_run.stats()

    @property
    def stats_nowait(self) -> Stats:
        """`stats` with no host sync. On a GPU its fields are tensors."""
        return make_stats(self._run.rule, self._current_run.record, wait=False)

    def tensor_stats(self, names: Names = None) -> dict[str, TensorStats]:
        """Return each parameter's step size, norm, threshold and share of clipped steps.

        This is a host sync on a GPU.

        Args:
            names: The model, or its ``named_parameters()``. Without it, the names are those of
                the model or the parameters that the optimizer was given, or else ``"param_0"``
                and so on.
        """
        return read_tensor_stats(self._tracked(names), self.stats)

    @property
    def active_backend(self) -> str | None:
        """``"fused"`` (C), ``"triton"`` or ``"torch"``: what ran the last step, or ``None``."""
        return self._run.last_backend

    @property
    def _current_run(self) -> Run:
        raise NotImplementedError
