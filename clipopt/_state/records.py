"""The records of scalars that last between steps: when each exists, and when it is reset.

A record is a named tuple whose fields are keys of a dict. That dict is the run's record, which
every group holds as ``"progress"``, or one parameter's state.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

from .._backends.tracing.trace import Kind
from .._formulas.arithmetic import Scalar
from .._formulas.auto_threshold import PLAIN_THRESHOLD, AutoThreshold, History
from .._formulas.bias_test import BiasTest, DebiasedHistory
from .._interfaces.rule import Rule
from .._interfaces.scalars import Settings
from .._interfaces.tensors import State


class Progress(NamedTuple):
    """The counters of a run, and the last step that was taken."""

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
    """More of the last step, for `Stats`. It exists only if a threshold can widen."""

    effective_lr: Scalar = 0.0
    clip_widening: Scalar = 1.0


class TensorReport(NamedTuple):
    """A tensor's last step and totals, for `TensorStats`. It is not saved."""

    last_norm: Scalar = 0.0
    last_threshold: Scalar = 0.0  # 0 for none, so that a state holds no infinity
    last_lr: Scalar = 0.0
    times_clipped: Scalar = 0.0
    times_stepped: Scalar = 0.0


class Clock(NamedTuple):
    """The step of the stage at which a tensor joined the run late."""

    joined_at: Scalar = 0.0


@dataclass(slots=True)
class RunRecords:
    """The records of the whole run. One that does not exist is ``None``."""

    progress: Progress
    history: History | None = None
    report: Report | None = None
    consensus: Any = None
    votes: Any = None


@dataclass(slots=True)
class BucketRecords:
    """The records of a bucket's tensors. A field is a vector where they differ."""

    scalars: Any = None
    history: History | None = None
    clock: Clock | None = None
    report: TensorReport | None = None


# A restart sets these records to their defaults. A scheduled one keeps `Rule.Scalars`, from which
# an idle tensor's training weights are computed; restart() resets those itself.
RESET_IN_RUN = ("history", "consensus", "votes")
RESET_IN_TENSORS = ("history", "clock")


class RecordKind(NamedTuple):
    """The declaration of a record."""

    name: str  # a field of `RunRecords` or `BucketRecords`
    type: Any
    saved_with: Any = None  # a type whose keys `add_to` adds too, since checkpoints have both

    def is_in(self, holder: State) -> bool:
        """Say whether a dict holds this record."""
        return self.type._fields[-1] in holder

    def add_to(self, holder: State) -> None:
        """Give a dict the default of each field that it lacks."""
        for record_type in filter(None, (self.type, self.saved_with)):
            holder |= record_type()._asdict() | holder


PROGRESS = RecordKind("progress", Progress)
REPORT = RecordKind("report", Report, saved_with=BiasTest)
TENSOR_REPORT = RecordKind("report", TensorReport)
CLOCK = RecordKind("clock", Clock)
HISTORIES = {kind: RecordKind("history", kind) for kind in (History, DebiasedHistory)}


def run_threshold(settings: Sequence[Settings | Kind]) -> AutoThreshold | None:
    """Return what keeps the history of the whole model's norm, if any group needs one."""
    shared = [group.auto_threshold for group in settings if group.mode != "tensor"]
    return max(filter(None, shared), key=lambda threshold: threshold.can_widen, default=None)


def tensor_threshold(settings: Settings | Kind, is_late: bool) -> AutoThreshold | None:
    """Return what keeps a tensor's own history. A late one needs it for its own step size."""
    if settings.mode == "tensor":
        return settings.auto_threshold
    return PLAIN_THRESHOLD if is_late and settings.auto_threshold is not None else None


def of_run(rule: Rule, settings: Sequence[Settings | Kind]) -> list[RecordKind]:
    """Return the records that a run with these groups has."""
    kinds = [PROGRESS]
    if threshold := run_threshold(settings):
        kinds.append(HISTORIES[threshold.History])
    if any(group.auto_threshold and group.auto_threshold.can_widen for group in settings):
        kinds.append(REPORT)
    return [*kinds, *of_voting(rule)]


def of_tensor(
    rule: Rule, settings: Settings | Kind, has_state: bool, is_late: bool
) -> list[RecordKind]:
    """Return the records of a tensor. ``has_state`` says whether the rule keeps tensors for it."""
    kinds = [RecordKind("scalars", rule.Scalars)] if has_state else []
    if threshold := tensor_threshold(settings, is_late):
        kinds.append(HISTORIES[threshold.History])
    if settings.mode == "tensor":
        kinds.append(TENSOR_REPORT)
    return [*kinds, CLOCK] if is_late else kinds


def of_voting(rule: Rule) -> list[RecordKind]:
    """Return the records of the run that a rule's `Voting` adds."""
    if rule.voting is None:
        return []
    return [RecordKind("consensus", rule.voting.Consensus), RecordKind("votes", rule.voting.Votes)]


@cache
def tensor_defaults(rule: Rule) -> State:
    """Return every number that a parameter's state may hold in a record, with its default."""
    defaults: State = {}
    for kind in (RecordKind("scalars", rule.Scalars), *HISTORIES.values(), CLOCK, TENSOR_REPORT):
        kind.add_to(defaults)
    return defaults


def new_record() -> State:
    """Return the mode, the counters and the history of a run that has not begun.

    It lives in the groups, since they are the only place that wrappers such as Lightning's share
    and that distributed checkpoints keep.
    """
    return {"training": True, **Progress()._asdict(), **History()._asdict()}


def without_report(state: State) -> State:
    """Return a copy of a tensor's state, as it is saved."""
    return {name: value for name, value in state.items() if name not in TensorReport._fields}


def has_rule_state(state: State) -> bool:
    """Say whether the rule's tensors and `Rule.Scalars` have been made for a parameter."""
    return "missed" in state


def join_late(state: State, record: State) -> None:
    """Give a tensor a step count of its own, which begins now."""
    state["joined_at"] = record["stage_steps"] + 0.0  # a copy: the record changes in place


def reset(rule: Rule, holder: State) -> None:
    """Reset all that a restart does, in the run's record or in a parameter's state."""
    for kind in (*HISTORIES.values(), CLOCK, *of_voting(rule)):
        if kind.is_in(holder):
            holder.update(kind.type()._asdict())
    for preconditioner in rule.preconditioners.values():
        if preconditioner.counter in holder:
            holder[preconditioner.counter] = 0
