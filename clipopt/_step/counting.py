"""The bookkeeping of a step: counters, the figures for `Stats`, votes, and the end of a stage.

*Votes* are statistics of each tensor, summed for the next step to use. A *stage* is the steps
between two restarts.
"""

import math
from dataclasses import dataclass
from typing import Any

from .._formulas.arithmetic import Arithmetic, Scalar, replaced
from .._formulas.clipping import Norms, bounded_norm
from .._formulas.stages import Stages, is_stage_over
from .._interfaces.rule import Rule, Voting
from .._interfaces.scalars import BucketUpdate, ClipUnit
from .._state.records import (
    RESET_IN_RUN,
    RESET_IN_TENSORS,
    BucketRecords,
    Progress,
    Report,
    RunRecords,
    TensorReport,
)


@dataclass(slots=True)
class Outcome:
    """What was decided for one bucket."""

    update: BucketUpdate
    records: BucketRecords
    unit: ClipUnit
    takes_part: Scalar  # a tensor's role is `UPDATED`
    is_updated: Scalar  # and the step is applied to its bucket
    widening: Scalar


def count_step(
    ops: Arithmetic,
    old: Progress,
    total: Norms,
    outcomes: list[Outcome],
    taken: Scalar,
    skipped: Scalar,
) -> Progress:
    """Return the counters after a step."""
    threshold, clipped, has_threshold = math.inf, taken & False, False
    for outcome in outcomes:
        clip, takes_part = outcome.unit.clip, outcome.takes_part
        lowest = ops.least(ops.where(takes_part, clip.threshold, math.inf))
        threshold = ops.minimum(lowest, threshold)
        clipped = clipped | ops.any(clip.active & takes_part)
        has_threshold = has_threshold | ops.any(takes_part)
    return Progress(
        steps=old.steps + taken,
        clipped_steps=old.clipped_steps + (clipped & taken),
        skipped_steps=old.skipped_steps + skipped,
        stage=old.stage,
        stage_steps=old.stage_steps + taken,
        grad_norm=ops.where(taken, total.max_abs * ops.sqrt(total.scaled_sum_sq), old.grad_norm),
        clip_level=ops.where(taken & has_threshold, threshold, old.clip_level),
        clipped=ops.where(taken, clipped, old.clipped),
        skipped=skipped | (old.skipped & ops.not_(taken)),
    )


def report(ops: Arithmetic, rule: Rule, outcomes: list[Outcome], widening: Scalar) -> Report:
    """Return the report, in which the step size is a mean over all updated elements."""
    weighted_lr, numel = 0.0, 0.0
    for outcome in outcomes:
        widening = ops.maximum(ops.greatest(outcome.widening), widening)
        if rule.controller.reports_effective_lr:
            size, lr = outcome.unit.norms.numel, outcome.update.coefficients.effective_lr
            weighted_lr = weighted_lr + ops.total(ops.where(outcome.takes_part, lr * size, 0.0))
            numel = numel + ops.total(ops.where(outcome.takes_part, size, 0.0))
    return Report(effective_lr=weighted_lr / ops.maximum(numel, 1.0), clip_widening=widening)


def report_tensor(
    ops: Arithmetic, rule: Rule, old: TensorReport, outcome: Outcome, taken: Scalar
) -> TensorReport:
    """Return the report of a tensor that has its own threshold."""
    norms, clip, counts = outcome.unit.norms, outcome.unit.clip, taken & outcome.takes_part
    lr = outcome.update.coefficients.effective_lr if rule.controller.reports_effective_lr else 0.0
    norm = ops.where(outcome.takes_part, bounded_norm(ops, norms), 0.0)
    threshold = ops.where(ops.isfinite(clip.threshold), clip.threshold, 0.0)
    return TensorReport(
        last_norm=ops.where(taken, norm, old.last_norm),
        last_threshold=ops.where(counts, threshold, old.last_threshold),
        last_lr=ops.where(counts, lr, old.last_lr),
        times_clipped=old.times_clipped + (counts & clip.active),
        times_stepped=old.times_stepped + counts,
    )


def sum_votes(ops: Arithmetic, voting: Voting, outcomes: list[Outcome]) -> Any:
    """Return the `Voting.Votes` of all updated tensors."""
    sums = list(voting.Votes())
    for outcome in outcomes:
        coefficients, scalars = outcome.update.coefficients, outcome.records.scalars
        for i, vote in enumerate(voting.vote(ops, coefficients, scalars, outcome.unit.norms.numel)):
            sums[i] = sums[i] + ops.total(ops.where(outcome.is_updated, vote, 0.0))
    return voting.Votes(*sums)


def end_stage(
    ops: Arithmetic, stages: Stages, run: RunRecords, buckets: list[BucketRecords]
) -> Scalar:
    """If this step ends a stage, change the new records to those of the next. Return whether."""
    progress = run.progress
    due = is_stage_over(stages, progress.stage, progress.stage_steps)
    stage_steps = progress.stage_steps * ops.not_(due)
    run.progress = replaced(progress, stage=progress.stage + due, stage_steps=stage_steps)
    for holder, names in [(run, RESET_IN_RUN), *((bucket, RESET_IN_TENSORS) for bucket in buckets)]:
        for name in names:
            if (record := getattr(holder, name)) is not None:
                setattr(holder, name, ops.choose(due, type(record)(), record))
    return due
