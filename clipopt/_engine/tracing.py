"""Running a step's formulas once on expressions, for the C and Triton backends."""

from functools import lru_cache
from itertools import chain, product
from typing import Any

from .._backends.backend import Job, Measurement
from .._backends.table import COUNTS, SCALARS
from .._backends.tracing import (
    GROUP_NUMBERS,
    NORMS,
    NUMBERS,
    ROLES,
    TRACING,
    Cell,
    Expression,
    Kind,
    Store,
    Trace,
    cast,
    kind_of,
    load,
)
from .._matrix.rule import ForWhitening
from .._methods.clipping import Norms
from .._methods.rule import FROZEN, UPDATED, Rule, Settings
from .._methods.stages import Stages
from . import records
from .decision import BucketInputs, StepPlan
from .records import BucketRecords, RunRecords


def trace_for(job: Job) -> Trace:
    """Return the trace of a step. It has every kind that the groups may come to have."""
    joined_late = {bucket.group for bucket in job.buckets if bucket.late}
    kinds = {kind_of(job.settings[index], True, False) for index in joined_late}
    for group in job.settings:
        for flags in product({False, group.averages}, {False, group.whitens}):
            kinds.add(kind_of(group, *flags))
    options = job.settings[0].options
    option_types: Any = type(options), tuple(map(type, options))
    return trace(job.rule, frozenset(kinds), option_types, job.stages, job.nonfinite)


@lru_cache(maxsize=256)
def trace(
    rule: Rule, kind_set: frozenset[Kind], option_types: Any, stages: Stages | None, nonfinite: str
) -> Trace:
    """Return what the formulas do. Call ``trace.cache_clear()`` after changing one of them."""
    kinds = sorted(kind_set, key=repr)  # so that every process makes the same code
    options_type, dtypes = option_types
    declared = {None: records.of_run(rule, kinds)} | {
        index: records.of_tensor(rule, kind, bool(rule.state), kind.has_clock)
        for index, kind in enumerate(kinds)
    }
    old = {owner: _load_records(owner, kinds) for owner, kinds in declared.items()}
    inputs = [
        BucketInputs(
            settings=_load_settings(index, kind, options_type, dtypes),
            per_tensor=kind.has_clock or kind.mode == "tensor",
            role=load(Cell(ROLES, "role", index), int),
            old=BucketRecords(**old[index]),
        )
        for index, kind in enumerate(kinds)
    ]
    plan = StepPlan(rule, kinds, stages, RunRecords(**old[None]), inputs)
    plan.highest_lr = _run_number("highest_lr")
    plan.is_wanted = (plan.highest_lr > 0.0) & (_run_number("overflow") == 0.0)
    plan.first_threshold = _run_number("first_threshold")

    *norms, total = (_load_norms(owner) for owner in (*range(len(kinds)), None))
    total = total._replace(late_tensors=total.late_tensors + _run_number("late_tensors"))
    distance_due = plan.is_distance_due(TRACING)
    decision = plan.decide(TRACING, Measurement(norms, total, distance_due))
    of_run, of_kinds = decision.records
    if nonfinite == "raise":
        of_run.progress = TRACING.choose(decision.skipped, plan.old.progress, of_run.progress)

    coefficients, unscale = [], 1.0 / _run_number("loss_scale")
    for bucket, update, new in zip(inputs, decision.updates, of_kinds, strict=True):
        # The other numbers that a kernel may take; _backends/triton/update.py describes them.
        values = {
            "apply_update": update.apply_update & (bucket.role == UPDATED),
            "restarts": decision.restart_due,
            "is_frozen": bucket.role == FROZEN,
            "unscale": unscale,
        }
        stored = {} if new.scalars is None else new.scalars._asdict()
        values |= {f"stored_{name}": value for name, value in stored.items()}
        coefficients.append(update.coefficients._asdict() | values)
    read_by_host = ["lr_has_effect"] * rule.controller.lr_is_upper_limit
    read_by_host += ForWhitening._fields * any(kind.whitens for kind in kinds)
    flags = {name: getattr(decision, name) for name in ("step_taken", "skipped", "restart_due")}
    return Trace(
        rule=rule,
        kinds=tuple(kinds),
        group_numbers=(*GROUP_NUMBERS, *options_type._fields),
        layout=records.layout_of(rule),
        new_records=list(chain(*map(_stores, old, old.values(), [of_run, *of_kinds]))),
        flags={"distance_due": distance_due, **flags},
        coefficients=coefficients,
        read_by_host=tuple(read_by_host),
        sketches=plan.sketches,
    )


def _run_number(name: str) -> Expression:
    return load(Cell(NUMBERS, name))


def _load_norms(owner: int | None) -> Norms:
    return Norms(*(load(Cell(NORMS, field, owner)) for field in Norms._fields))


def _load_settings(index: int, kind: Kind, options_type: Any, dtypes: tuple[type, ...]) -> Settings:
    numbers: dict[str, Any] = {name: load(Cell(NUMBERS, name, index)) for name in GROUP_NUMBERS}
    options = [
        cast(load(Cell(NUMBERS, name, index)), dtype)
        for name, dtype in zip(options_type._fields, dtypes, strict=True)
    ]
    switches = {name: value for name, value in kind._asdict().items() if name != "has_clock"}
    lr_nonzero = numbers["lr"] > 0.0
    return Settings(**numbers, **switches, lr_nonzero=lr_nonzero, options=options_type(*options))


def _cell_of(field: str, owner: int | None) -> tuple[Cell, type]:
    """Return where a field of a record is stored, and as what."""
    if owner is None and field in records.RUN_COUNTS.rows:
        return Cell(COUNTS, field), int
    return Cell(SCALARS, field, owner), float


def _load_records(owner: int | None, kinds: records.Kinds) -> dict[str, Any]:
    return {
        name: kind._make(
            cast(load(*_cell_of(field, owner)), type(default))
            for field, default in kind()._asdict().items()
        )
        for name, kind in kinds.items()
    }


def _stores(owner: int | None, old: dict[str, Any], new: Any) -> list[Store]:
    """Return the stores of the fields that change."""
    stores = []
    for name, record in old.items():
        for field, before, after in zip(record._fields, record, getattr(new, name), strict=True):
            cell, dtype = _cell_of(field, owner)
            stores += [Store(cell, cast(after, dtype))] * (after is not before)
    return stores
