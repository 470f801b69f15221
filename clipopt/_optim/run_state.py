"""What an optimizer or a clipper keeps about the run as a whole."""

import math
import warnings
from copy import deepcopy
from typing import Any, NamedTuple

from .._backends.backend import Cache, State, is_readable_at_once, to_number
from .._formulas.arithmetic import Scalar
from .._formulas.automatic import History
from .._formulas.consensus import Consensus, Votes
from .._formulas.widening import BiasTest
from .distributed import Ranks
from .foresight import Foresight
from .idle import Absence, IdleLog
from .stats import Stats, make_stats


class Progress(NamedTuple):
    """The counters of a run, and the last step that was taken. The fields are saved keys."""

    steps: Scalar = 0
    clipped_steps: Scalar = 0
    skipped_steps: Scalar = 0
    stage: Scalar = 0
    stage_steps: Scalar = 0
    grad_norm: Scalar = 0.0
    clip_level: Scalar = math.inf
    clipped: Scalar = False
    skipped: Scalar = False


class Report(NamedTuple):
    """More of the last step. A record has these keys only if its threshold can widen."""

    effective_lr: Scalar = 0.0
    clip_widening: Scalar = 1.0


def add_report(record: State) -> None:
    """Give a record the keys of a threshold that can widen, if it lacks them."""
    if "clip_widening" not in record:
        record.update(Report()._asdict(), **BiasTest()._asdict())


NEW_CONSENSUS: State = {**Consensus()._asdict(), **Votes()._asdict()}


def add_consensus(record: State) -> None:
    """Give a record the keys of a rule that takes votes, if it lacks them."""
    if "lookahead_scale" not in record:
        record.update(NEW_CONSENSUS)


def new_record() -> State:
    """Return the mode, the counters and the history of a run that has not begun.

    Every group holds this one dict as ``"progress"``. The groups are the only place that
    wrappers such as Lightning's share, and that distributed checkpoints keep.
    """
    return {"training": True, **Progress()._asdict(), **History()._asdict()}


class Run:
    """The parts of a run that are not in its record."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks
        self.idle = IdleLog()
        self.cache: Cache = {}
        self.foresight = Foresight()
        self.last_backend: str | None = None
        self.mode_was_set = False  # by anyone's call of train() or eval()
        self.is_tied = False  # to a model's mode
        self._warned: set[str] = set()

    def to_builtins(self) -> dict[str, Any]:
        """Return what a pickle keeps, in which no class of this package is named."""
        return {
            "process_group": self.ranks.process_group,
            "zero": self.ranks.zero,
            "steps": self.idle.steps,
            "absences": {param: tuple(it) for param, it in self.idle.absences.items()},
            "last_backend": self.last_backend,
            "warned": set(self._warned),
        }

    @classmethod
    def from_builtins(cls, saved: dict[str, Any]) -> "Run":
        """Undo `to_builtins`."""
        run = cls(Ranks(saved["process_group"], saved["zero"]))
        absences = {param: Absence(*it) for param, it in saved["absences"].items()}
        run.idle = IdleLog(saved["steps"], absences)
        run.last_backend, run._warned = saved["last_backend"], set(saved["warned"])
        return run

    def read_step_count(self, record: State) -> None:
        """Follow the record, which a wrapper may have replaced, unless it is on a GPU."""
        if is_readable_at_once(record["steps"]):
            self.idle.steps = to_number(record["steps"])

    def stats(self, record: State) -> Stats:
        """Return the stats as Python numbers. On a GPU this is where a skip is first seen."""
        stats = make_stats(record, wait=True)
        if stats.skipped_steps and not is_readable_at_once(record["steps"]):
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
    memo[id(run.ranks.process_group)] = run.ranks.process_group
    memo[id(owner)] = twin = object.__new__(type(owner))
    twin.__setstate__(deepcopy(owner.__getstate__(), memo))
    return twin
