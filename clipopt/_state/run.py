"""What an optimizer or a clipper keeps about the run as a whole."""

import warnings
from copy import deepcopy
from typing import Any

from .._backends.host import can_read
from .._backends.torch_ops.lagged_readback import LaggedReadback
from .._interfaces.backend import Cache
from .._interfaces.rule import Rule
from .idle import Absence, IdleLog
from .ranks import Ranks
from .records import RUN_COUNTS, count, new_record
from .stats import Stats, make_stats


class Run:
    """A run's record, and what the host knows besides."""

    def __init__(self, rule: Rule, ranks: Ranks) -> None:
        self.rule, self.ranks = rule, ranks
        self.record = new_record(rule)  # a group that holds another has been loaded from outside
        self.idle = IdleLog()
        self.cache: Cache = {}
        self.readback = LaggedReadback(RUN_COUNTS)
        self.last_backend: str | None = None
        self.mode_was_set = False  # by anyone's call of train() or eval()
        self.is_tied = False  # to a model's mode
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
        }

    @classmethod
    def from_builtins(cls, rule: Rule, saved: dict[str, Any]) -> "Run":
        """Undo `to_builtins`."""
        run = cls(rule, Ranks(saved["process_group"], saved["zero"], saved["replicas"]))
        absences = {param: Absence(*fields) for param, fields in saved["absences"].items()}
        run.idle = IdleLog(saved["steps"], absences)
        run.last_backend, run._warned = saved["last_backend"], set(saved["warned"])
        return run

    def read_step_count(self) -> None:
        """Follow the record, which may have been replaced, unless it is on a GPU."""
        if can_read(self.record[RUN_COUNTS.key]):
            self.idle.settle(self.record)
            self.idle.steps = count(self.record)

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


def copy_sharing_ranks(owner: Any, run: Run, memo: dict[int, Any]) -> Any:
    """Return a deep copy of an optimizer or a clipper. A process group cannot be copied."""
    memo.update({id(group): group for group in (run.ranks.process_group, run.ranks.replicas)})
    memo[id(owner)] = twin = object.__new__(type(owner))
    twin.__setstate__(deepcopy(owner.__getstate__(), memo))
    return twin
