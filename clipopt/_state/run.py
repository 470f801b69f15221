"""What an optimizer or a clipper keeps about the run as a whole."""

import warnings
from collections.abc import Callable
from copy import deepcopy
from typing import Any

from .._backends.host import can_read
from .._backends.torch_ops.lagged_readback import LaggedReadback
from .._interfaces.backend import Cache
from .._interfaces.rule import Rule
from .idle import Absence, IdleLog
from .modules import Modules
from .ranks import Ranks
from .records import RUN_COUNTS, count, new_record
from .stats import Names, Stats, TensorStats, Tracked, make_stats, read_tensor_stats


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
        self.showed_averaged = False  # since the last step, and with no edit waiting
        self.versions: tuple[list[int], list[int]] | None = None  # before and after the last switch
        self._warned: set[str] = set()

    def to_builtins(self) -> dict[str, Any]:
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
    def from_builtins(cls, rule: Rule, saved: dict[str, Any]) -> "Run":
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

    def read_notes_on_model(self, notes: dict[str, Any]) -> None:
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

    def __deepcopy__(self: Any, memo: dict[int, Any]) -> Any:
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
