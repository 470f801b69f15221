"""The scalar half of a step: from gradient norms and scalar state to coefficients and new state.

Nothing here branches on a value, so the same code runs on device scalars and on the symbolic ones
that tracing.py records for C and Triton. A tensor whose role is not `UPDATED` goes through the same
formulas, and their result is discarded.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

from .._backends.tracing.trace import Kind
from .._formulas import auto_threshold
from .._formulas.arithmetic import LARGEST, SMALLEST, Arithmetic, Scalar, replaced
from .._formulas.auto_threshold import NO_THRESHOLDS, Thresholds
from .._formulas.clipping import Norms, recent_element_rms
from .._formulas.stages import Stages, threshold_ratio
from .._interfaces.backend import Decision, Measurement
from .._interfaces.rule import Rule, clip_for
from .._interfaces.scalars import BucketUpdate, ClipUnit, Settings
from .._interfaces.tensors import ABSENT, UPDATED
from .._state import records
from .._state.records import BucketRecords, RunRecords
from . import counting
from .counting import Outcome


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
    consensus: Any


class StepPlan:
    """The `Plan` of a step."""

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
        self.sketches = any(threshold.needs_sketch for threshold in thresholds)
        self.is_wanted: Scalar = True  # false if every lr is 0, or the loss has overflowed
        self.first_threshold: Scalar = math.inf

    def is_distance_due(self, ops: Arithmetic) -> Scalar:
        if not self.measures_distance:
            return False
        stage_steps = self.old.progress.stage_steps
        due = auto_threshold.is_distance_due(stage_steps)
        for bucket in self.buckets:
            if (clock := bucket.old.clock) is not None:
                due = due | ops.any(auto_threshold.is_due_early(stage_steps - clock.joined_at))
        return due

    def decide(self, ops: Arithmetic, measurement: Measurement) -> Decision:
        old, voting, total = self.old, self.rule.voting, measurement.total
        is_finite = ops.isfinite(total.scaled_sum_sq)
        taken, skipped = is_finite & self.is_wanted, ops.not_(is_finite) & self.is_wanted
        model = self._observe_model(ops, total, taken)
        outcomes = [
            self._decide_bucket(ops, bucket, norms if bucket.per_tensor else total, model)
            for bucket, norms in zip(self.buckets, measurement.norms, strict=True)
        ]

        new = RunRecords(counting.count_step(ops, old.progress, total, outcomes, taken, skipped))
        if old.history is not None:
            new.history = ops.choose(taken, model.thresholds.history, old.history)
        if old.report is not None:
            widening = 1.0 if self.threshold is None else self.threshold.widening(new.history)
            report = counting.report(ops, self.rule, outcomes, widening)
            new.report = ops.choose(taken, report, old.report)
        if voting is not None:
            new.consensus = ops.choose(taken, model.consensus, old.consensus)
            new.votes = ops.choose(taken, counting.sum_votes(ops, voting, outcomes), old.votes)
        of_buckets = [outcome.records for outcome in outcomes]
        restart_due = False
        if self.stages is not None:
            restart_due = counting.end_stage(ops, self.stages, new, of_buckets)
        updates = [outcome.update for outcome in outcomes]
        return Decision(taken, skipped, restart_due, updates, (new, of_buckets))

    def _observe_model(self, ops: Arithmetic, total: Norms, step_taken: Scalar) -> _Model:
        old, progress, voting = self.old, self.old.progress, self.rule.voting
        due = self.measures_distance and auto_threshold.is_distance_due(progress.stage_steps)
        k, thresholds = ops.real(progress.stage_steps), NO_THRESHOLDS
        if self.threshold is not None:
            thresholds = self.threshold.observe(
                ops, old.history, total, self.first_threshold, self.value_mode
            )
            self._record_distance(ops, thresholds, total, due)
        consensus = None if voting is None else voting.count(ops, old.consensus, old.votes, k)
        last_norm = ops.minimum(progress.grad_norm, LARGEST)
        return _Model(step_taken, k, last_norm, total, thresholds, due, consensus)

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
        if threshold := records.tensor_threshold(settings, old.clock is not None):
            due = model.distance_due
            if old.clock is not None and self.measures_distance:
                # A tensor that joined late needs its distance as often as a new run does.
                due = due | auto_threshold.is_due_early(k)
            found = threshold.observe(ops, old.history, norms, settings.first_threshold, False)
            self._record_distance(ops, found, norms, due)
            new.history = ops.choose(taken & (bucket.role != ABSENT), found.history, old.history)
            widening = threshold.widening(new.history)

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
            typical_norm=found.typical_norm,
            distance_due=found.distance_due,
            clip=clip,
            scalars=old.scalars,
            recent_rms=recent_rms,
            consensus=model.consensus,
        )
        source = rule.preconditioners[settings.precondition] if settings.precondition else rule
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
            new.report = counting.report_tensor(ops, rule, old.report, outcome, taken)
        return outcome

    def _for_stage(self, ops: Arithmetic, settings: Settings) -> Settings:
        if self.stages is None:
            return settings
        ratio = threshold_ratio(ops, self.stages, settings.clip_decay, self.old.progress.stage)
        return replace(settings, clip=settings.clip * ratio)
