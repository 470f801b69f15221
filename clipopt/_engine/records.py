"""The records of scalars that last between steps: which a step uses, and which a restart resets.

A record is a named tuple whose fields are rows of a table; see _backends/table.py.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import torch

from .._backends.host import can_read
from .._backends.table import COUNTS, SCALARS, Fields, Layout
from .._backends.tracing import Kind
from .._matrix import state as matrix_state
from .._methods.arithmetic import Scalar
from .._methods.consensus import Consensus, Votes
from .._methods.rule import Rule, Settings, State
from .._methods.threshold import AutoThreshold, History

RECORD = "clipopt"  # the key of the run's record in every group
LATE = "joined_late"  # the key of a state that says whether its `Clock` is in use


class Progress(NamedTuple):
    """The counters of a run, and the last step that was taken."""

    steps: Scalar = 0
    clipped_steps: Scalar = 0
    skipped_steps: Scalar = 0
    stage: Scalar = 0
    stage_steps: Scalar = 0
    grad_norm: Scalar = 0.0
    clip_level: Scalar = math.inf
    highest_lr: Scalar = 0.0  # of any group, in any step
    clipped: Scalar = False
    skipped: Scalar = False


class Report(NamedTuple):
    """More of the last step, for `Stats`. It is kept only with an automatic threshold."""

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
    """The records of the whole run. One that the step does not use is ``None``."""

    progress: Progress
    history: History | None = None
    report: Report | None = None
    consensus: Consensus | None = None
    votes: Votes | None = None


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

Kinds = dict[str, Any]
"""The type of each record in use, by its name in `RunRecords` or `BucketRecords`."""

RUN_COUNTS = Fields(COUNTS, {k: v for k, v in Progress()._asdict().items() if type(v) is not float})


def run_threshold(settings: Sequence[Settings | Kind]) -> AutoThreshold | None:
    """Return what keeps the history of the whole model's norm, if any group needs one."""
    shared = [group.auto_threshold for group in settings if group.mode != "tensor"]
    return next(filter(None, shared), None)


def tensor_threshold(settings: Settings | Kind, is_late: bool) -> AutoThreshold | None:
    """Return what keeps a tensor's own history. A late one needs it for its own step size."""
    return settings.auto_threshold if settings.mode == "tensor" or is_late else None


def of_run(rule: Rule, settings: Sequence[Settings | Kind]) -> Kinds:
    """Return the records that a run with these groups uses."""
    kinds: Kinds = {"progress": Progress}
    if run_threshold(settings):
        kinds["history"] = History
    if any(group.auto_threshold for group in settings):
        kinds["report"] = Report
    return kinds | _of_voting(rule)


def of_tensor(rule: Rule, settings: Settings | Kind, has_state: bool, is_late: bool) -> Kinds:
    """Return the records of a tensor. ``has_state`` says whether the rule keeps tensors for it."""
    kinds: Kinds = {"scalars": rule.Scalars} if has_state else {}
    if tensor_threshold(settings, is_late):
        kinds["history"] = History
    if settings.mode == "tensor":
        kinds["report"] = TensorReport
    return kinds | ({"clock": Clock} if is_late else {})


@cache
def layout_of(rule: Rule) -> Layout:
    """Return the fields of every record that a rule may use. A tensor's report comes last."""
    of_run = _defaults(Progress, Report, History, *_of_voting(rule).values())
    of_run = {name: value for name, value in of_run.items() if name not in RUN_COUNTS.rows}
    of_tensor = _defaults(rule.Scalars, History, Clock, TensorReport)
    return Layout(RUN_COUNTS, Fields(SCALARS, of_run), Fields(SCALARS, of_tensor))


def new_record(rule: Rule, training: bool = True, numbers: State | None = None) -> State:
    """Return a run's record: its mode, its columns, and the names of the fields.

    It lives in the groups, since they are the only place that wrappers share, and some save.
    """
    counts, run, tensor = layout_of(rule)
    columns = {fields.key: fields.column(numbers or {}) for fields in (counts, run)}
    names = {"run_fields": counts.names + run.names, "tensor_fields": tensor.names}
    return {"training": training, **columns, **names}


def count(record: State, name: str = "steps") -> Scalar:
    """Return a counter of `Progress`, with no host sync."""
    return RUN_COUNTS.get(record, name)


def has_rule_state(state: State) -> bool:
    """Say whether the rule's tensors have been made for a parameter."""
    return "epsilon" in state


def start_late(rule: Rule, states: Sequence[State], record: State) -> None:
    """Give tensors new `Rule.Scalars`, and a step count of their own, which begins now."""
    joined_at = RUN_COUNTS.read([record])[0]["stage_steps"] if states else 0
    layout_of(rule).tensor.write(states, _defaults(rule.Scalars) | {"joined_at": joined_at})
    for state in states:
        state[LATE] = True


def set_first_scalars(rule: Rule, state: State, values: State) -> None:
    """Put numbers in a new state. One that is on a device stays there, with no host sync."""
    fields, column = layout_of(rule).tensor, list(state[SCALARS])
    on_device = {name: value for name, value in values.items() if not can_read(value)}
    for name in values.keys() - on_device.keys():
        column[fields.rows[name]] = float(values[name])
    state[SCALARS] = tuple(column)
    for name, value in on_device.items():
        state[SCALARS] = torch.as_tensor(state[SCALARS], dtype=value.dtype, device=value.device)
        state[SCALARS][fields.rows[name]] = value


def reset_tensors(rule: Rule, states: Sequence[State], *others: Any) -> None:
    """Reset all that a restart does in some parameters' states, and any other records."""
    states = [state for state in states if SCALARS in state]
    layout_of(rule).tensor.write(states, _defaults(History, Clock, *others))
    for state in filter(matrix_state.is_whitened, states):
        state[matrix_state.STEPS] = 0


def begin_stage(rule: Rule, record: State) -> None:
    """Count a restart by hand, and reset all that it does in the run's record."""
    layout_of(rule).run.write([record], _defaults(History, *_of_voting(rule).values()))
    stage = RUN_COUNTS.read([record])[0]["stage"] + 1
    RUN_COUNTS.write([record], {"stage": stage, "stage_steps": 0})


def _of_voting(rule: Rule) -> Kinds:
    return {"consensus": Consensus, "votes": Votes} if rule.has_consensus else {}


def _defaults(*record_types: Any) -> State:
    return {name: value for kind in record_types for name, value in kind()._asdict().items()}
