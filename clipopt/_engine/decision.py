"""The scalar half of a step: from gradient norms and scalar state to coefficients and new state.

Nothing here branches on a value, so the same code runs on device scalars and on the symbolic ones
that tracing.py records for C and Triton. A tensor whose role is not `UPDATED` goes through the same
formulas, and their result is discarded. *Votes* are statistics of each tensor, summed for the next
step to use. A *stage* is the steps between two restarts.
"""

import math
from dataclasses import dataclass, replace

from .._backends.backend import Decision, Measurement
from .._backends.tracing import Kind
from .._matrix.rule import WHITENED
from .._methods.arithmetic import LARGEST, SMALLEST, Arithmetic, Scalar, replaced
from .._methods.clipping import Norms, bounded_norm, recent_element_rms
from .._methods.consensus import NO_CONSENSUS, Consensus, Votes, count_votes, vote
from .._methods.rule import ABSENT, UPDATED, BucketUpdate, ClipUnit, Rule, Settings, clip_for
from .._methods.stages import Stages, is_stage_over, threshold_ratio
from .._methods.threshold import NO_THRESHOLDS, Thresholds, is_distance_due, is_due_early
from . import records
from .records import (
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
    highest_lr: Scalar,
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
        highest_lr=ops.where(taken, highest_lr, old.highest_lr),
        clipped=ops.where(taken, clipped, old.clipped),
        skipped=skipped | (old.skipped & ops.not_(taken)),
    )


def report_run(ops: Arithmetic, rule: Rule, outcomes: list[Outcome], widening: Scalar) -> Report:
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


def sum_votes(ops: Arithmetic, outcomes: list[Outcome]) -> Votes:
    """Return the votes of all updated tensors."""
    sums = list(Votes())
    for outcome in outcomes:
        cosine, scalars = outcome.update.coefficients.cosine, outcome.records.scalars
        for i, term in enumerate(vote(ops, cosine, scalars, outcome.unit.norms.numel)):
            sums[i] = sums[i] + ops.total(ops.where(outcome.is_updated, term, 0.0))
    return Votes(*sums)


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


@dataclass(slots=True)
class BucketInputs:
    """What the decision reads of a bucket."""

    settings: Settings
    per_tensor: bool
    role: Scalar
    old: BucketRecords


@dataclass(slots=True)
class _Model:
    """What a step has found out about the model as a whole."""

    step_taken: Scalar
    k: Scalar
    last_norm: Scalar
    norms: Norms
    thresholds: Thresholds
    distance_due: Scalar
    consensus: Consensus
    highest_lr: Scalar


class StepPlan:
    """The scalar half of a step. `decide` changes nothing."""

    def __init__(
        self,
        rule: Rule,
        groups: list[Settings] | list[Kind],
        stages: Stages | None,
        old: RunRecords,
        buckets: list[BucketInputs],
    ) -> None:
        self.rule, self.stages, self.old, self.buckets = rule, stages, old, buckets
        thresholds = [group.auto_threshold for group in groups if group.auto_threshold]
        self.threshold = records.run_threshold(groups)
        self.value_mode = any(group.mode == "value" for group in groups)
        self.measures_distance = bool(rule.controller.distance_from and thresholds)
        self.sketches = bool(thresholds)
        self.widens = any(group.auto and group.mode != "tensor" for group in groups)
        self.is_wanted: Scalar = True  # false if every lr is 0, or the loss has overflowed
        self.first_threshold: Scalar = math.inf
        self.highest_lr: Scalar = 0.0  # of this step

    def is_distance_due(self, ops: Arithmetic) -> Scalar:
        if not self.measures_distance:
            return False
        stage_steps = self.old.progress.stage_steps
        due = is_distance_due(stage_steps)
        for bucket in self.buckets:
            if (clock := bucket.old.clock) is not None:
                due = due | ops.any(is_due_early(stage_steps - clock.joined_at))
        return due

    def decide(self, ops: Arithmetic, measurement: Measurement) -> Decision:
        old, total = self.old, measurement.total
        is_finite = ops.isfinite(total.scaled_sum_sq)
        taken, skipped = is_finite & self.is_wanted, ops.not_(is_finite) & self.is_wanted
        model = self._observe_model(ops, total, taken)
        outcomes = [
            self._decide_bucket(ops, bucket, norms if bucket.per_tensor else total, model)
            for bucket, norms in zip(self.buckets, measurement.norms, strict=True)
        ]

        new = RunRecords(
            count_step(ops, old.progress, total, outcomes, taken, skipped, model.highest_lr)
        )
        if old.history is not None:
            new.history = ops.choose(taken, model.thresholds.history, old.history)
        if old.report is not None:
            widening = new.history.widening if new.history is not None and self.widens else 1.0
            report = report_run(ops, self.rule, outcomes, widening)
            new.report = ops.choose(taken, report, old.report)
        if self.rule.has_consensus:
            new.consensus = ops.choose(taken, model.consensus, old.consensus)
            new.votes = ops.choose(taken, sum_votes(ops, outcomes), old.votes)
        of_buckets = [outcome.records for outcome in outcomes]
        restart_due = False
        if self.stages is not None:
            restart_due = end_stage(ops, self.stages, new, of_buckets)
        updates = [outcome.update for outcome in outcomes]
        return Decision(taken, skipped, restart_due, updates, (new, of_buckets))

    def _observe_model(self, ops: Arithmetic, total: Norms, step_taken: Scalar) -> _Model:
        old, progress = self.old, self.old.progress
        due = self.measures_distance and is_distance_due(progress.stage_steps)
        k, thresholds = ops.real(progress.stage_steps), NO_THRESHOLDS
        if self.threshold is not None and old.history is not None:
            thresholds = self.threshold.observe(
                ops, old.history, total, self.first_threshold, self.value_mode
            )
            self._record_distance(ops, thresholds, total, due)
        consensus = NO_CONSENSUS
        if old.consensus is not None and old.votes is not None:
            consensus = count_votes(ops, old.consensus, old.votes, k)
        last_norm = ops.minimum(progress.grad_norm, LARGEST)
        highest_lr = ops.maximum(progress.highest_lr, self.highest_lr)
        return _Model(step_taken, k, last_norm, total, thresholds, due, consensus, highest_lr)

    def _record_distance(
        self, ops: Arithmetic, found: Thresholds, norms: Norms, due: Scalar
    ) -> None:
        found.distance_due, old = due, found.history
        if due is not False:
            y_norm, weight_sum = ops.sqrt(norms.y_norm_sq), ops.maximum(norms.weight_sum, SMALLEST)
            distance = ops.sqrt(norms.distance_sq * (norms.numel / weight_sum))
            radius = self.rule.controller.next_radius(ops, old.radius, distance, y_norm)
            found.history = replaced(
                old,
                radius=ops.where(due, radius, old.radius),
                result_norm=ops.where(due, y_norm, old.result_norm),
            )

    def _decide_bucket(
        self, ops: Arithmetic, bucket: BucketInputs, norms: Norms, model: _Model
    ) -> Outcome:
        rule, old, taken = self.rule, bucket.old, model.step_taken
        settings, new = self._for_stage(ops, bucket.settings), BucketRecords(clock=old.clock)
        k = model.k if old.clock is None else model.k - old.clock.joined_at
        found, widening = model.thresholds, 1.0
        threshold = records.tensor_threshold(settings, old.clock is not None)
        if threshold is not None and old.history is not None:
            due = model.distance_due
            if old.clock is not None and self.measures_distance:
                # A tensor that joined late needs its distance as often as a new run does.
                due = due | is_due_early(k)
            whole = ops.maximum(bounded_norm(ops, model.norms), SMALLEST)
            first, share = settings.first_threshold, bounded_norm(ops, norms) / whole
            found = threshold.observe(ops, old.history, norms, first, False, share)
            self._record_distance(ops, found, norms, due)
            new.history = ops.choose(taken & (bucket.role != ABSENT), found.history, old.history)
            if settings.auto and settings.mode == "tensor":
                widening = new.history.widening

        if settings.mode == "tensor":
            clip = clip_for(ops, rule, settings, k, norms, found)
        else:  # a tensor that joined late has its own step size, but the model's clipping
            clip = clip_for(ops, rule, settings, k, model.norms, model.thresholds)
        recent_rms, last_norm = 0.0, model.last_norm
        if settings.averages:
            if bucket.per_tensor:
                last_norm = last_norm * ops.sqrt(norms.numel / ops.maximum(model.norms.numel, 1.0))
            past_norm = ops.maximum(last_norm, found.history.typical_norm)
            recent_rms = recent_element_rms(ops, norms, past_norm, clip, settings.mode)
        unit = ClipUnit(
            k=k,
            norms=norms,
            history=found.history,
            scale=found.scale,
            distance_due=found.distance_due,
            clip=clip,
            scalars=old.scalars,
            recent_rms=recent_rms,
            consensus=model.consensus,
            highest_lr=model.highest_lr,
        )
        source = WHITENED if settings.whitens else rule
        coefficients, scalars = source.coefficients(ops, settings, unit)

        apply_update = taken & settings.lr_nonzero if settings.averages else taken
        takes_part = bucket.role == UPDATED
        is_updated = apply_update & takes_part
        if old.scalars is not None:
            waiting = replaced(old.scalars, missed=old.scalars.missed + taken)
            new.scalars = ops.choose(is_updated, scalars, waiting)
        update = BucketUpdate(settings, coefficients, apply_update)
        outcome = Outcome(update, new, unit, takes_part, is_updated, widening)
        if old.report is not None:
            new.report = report_tensor(ops, rule, old.report, outcome, taken)
        return outcome

    def _for_stage(self, ops: Arithmetic, settings: Settings) -> Settings:
        if self.stages is None:
            return settings
        ratio = threshold_ratio(ops, self.stages, settings.clip_decay, self.old.progress.stage)
        return replace(settings, clip=settings.clip * ratio)
