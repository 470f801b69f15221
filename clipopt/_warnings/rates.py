"""Watching the learning rates for a schedule that does not do what its user expects."""

import math
from typing import Any

from torch import Tensor

from .._backends.host import can_read, can_wait_for, to_number
from .._formulas.arithmetic import Scalar
from .._interfaces.backend import Decision
from .._interfaces.rule import BucketUpdate, Group, Settings
from .._interfaces.tensors import Bucket
from .._state.records import count
from .._state.run import Run
from .._step.request import Request

DEVICE_CHECK_INTERVAL = 100  # steps; each check is a host sync
FIRST_GRADIENT_MEMORY = 100  # steps
ADAM_RATES_UP_TO = 0.02
LONGEST_PLATEAU = 30  # steps for which a warm-up may stand still

LOWERED_IN_VAIN = (
    "a learning rate was lowered, by a scheduler or for one group, with no effect: with "
    'clip="auto" SSTM finds its own step size, and lr is only an upper limit on it. Use AutoSSTM, '
    "whose lr multiplies the step, or remove the schedule, which this optimizer does not need"
)
LEFT_OVER_RATE = (
    "every learning rate given to AutoSSTM is as small as AdamW's, so the model will hardly move "
    "at first. Its lr multiplies the step size that it finds: leave lr at 1, and to limit that "
    "step size, give max_step_size"
)
WRITTEN_SMALL_RATE = (
    "the loop sets lr to a rate that would suit AdamW, but AutoSSTM's lr multiplies the step size "
    "that it finds, so its steps are far too small. Remove the schedule, which it does not need, "
    "or make its peak 1"
)
RISING_PAST_THE_GUARD = (
    "the first gradient was clipped for a lower learning rate than the schedule has now reached, "
    "and momentum still carries it; put the schedule's peak in each group as 'max_lr'"
)


class RateWatch:
    """The highest learning rates of a run."""

    def __init__(self, run: Run) -> None:
        self._rule, self._run = run.rule, run
        self._highest = 0.0
        self._first_step: tuple[Scalar, list[Settings]] | None = None
        self._highest_used, self._steps_since_rise = 0.0, 0  # infinite once it is past doubt

    def reset(self, groups: list[Group]) -> None:
        """Start from the rates of these groups, which were loaded."""
        self._highest = 0.0
        self._first_step = None
        if self._run.idle.steps:
            self._highest_used = math.inf  # this may be the end of a decay
        for group in groups:
            self.add(group)

    def add(self, group: Group) -> None:
        """Note a group's rate, before a scheduler lowers it."""
        for rate in (group["lr"], group.get("initial_lr", 0.0)):
            if can_read(rate):
                self._highest = max(self._highest, float(rate))

    def review(self, groups: list[Group], request: Request, decision: Decision) -> None:
        """Warn, after a step, of a rate that is too small, has no effect, or rises too fast."""
        if self._rule.controller.reports_effective_lr and self._highest_used <= ADAM_RATES_UP_TO:
            self._review_small(groups, request.settings)
        if self._rule.controller.lr_is_upper_limit:
            self._review_lowered(groups, request, decision)
        elif self._rule.first_move < math.inf and self._run.idle.steps <= FIRST_GRADIENT_MEMORY:
            self._review_rising(groups, request.settings)

    def _review_small(self, groups: list[Group], settings: list[Settings]) -> None:
        rates = [setting.lr for setting in settings]
        rates += [group.get("max_lr", 0.0) for group in groups]
        highest = max(float(rate) if can_read(rate) else math.inf for rate in rates)
        if highest > self._highest_used:
            self._highest_used, self._steps_since_rise = highest, 0
        elif highest > 0.0:
            self._steps_since_rise += 1
        # A scheduler's long warm-up may rise only once in an epoch, towards its initial_lr.
        peaks = (group.get("initial_lr", 0.0) for group in groups)
        if self._steps_since_rise >= LONGEST_PLATEAU:
            self._highest_used = math.inf
            is_scheduled = any(not can_read(peak) or peak > ADAM_RATES_UP_TO for peak in peaks)
            if not is_scheduled and not self._run.has_warned(LEFT_OVER_RATE):
                self._run.warn_once(WRITTEN_SMALL_RATE)

    def _review_lowered(self, groups: list[Group], request: Request, decision: Decision) -> None:
        settings = request.settings
        for group, setting in zip(groups, settings, strict=True):
            if type(setting.lr) is float:
                self._highest = max(self._highest, setting.lr, group.get("max_lr", 0.0))
        lowered = {
            index
            for index, setting in enumerate(settings)
            if setting.auto and type(setting.lr) is float and 0.0 < setting.lr < self._highest
        }
        is_open = lowered and not self._run.has_warned(LOWERED_IN_VAIN)
        if is_open and self._may_read(decision.step_taken) and decision.step_taken:
            flags = [
                (bucket.group, _has_effect(bucket, decision.updates[index]))
                for index, bucket in enumerate(request.buckets)
                if bucket.group in lowered and bucket.has_updates
            ]
            if {group for group, _ in flags} - {group for group, flag in flags if flag}:
                self._run.warn_once(LOWERED_IN_VAIN)

    def _review_rising(self, groups: list[Group], settings: list[Settings]) -> None:
        steps = self._run.idle.steps
        if steps == 1 and self._first_step is None:
            clipped = count(self._run.record, "clipped")
            self._first_step = clipped.clone() if isinstance(clipped, Tensor) else clipped, settings
        elif self._first_step is not None:
            clipped, first = self._first_step
            for group, then, now in zip(groups, first, settings, strict=False):
                if type(now.lr) is float and type(then.first_threshold) is float and then.auto:
                    carried = group.get("momentum", 0.0) ** (steps - 1) * then.first_threshold
                    if carried * now.lr > 2 * self._rule.first_move:
                        self._first_step = None
                        if can_wait_for(clipped) and to_number(clipped):
                            self._run.warn_once(RISING_PAST_THE_GUARD)

    def _may_read(self, value: Any) -> bool:
        is_time = self._run.idle.steps % DEVICE_CHECK_INTERVAL == 1
        return can_read(value) or (is_time and can_wait_for(value))


def _has_effect(bucket: Bucket, update: BucketUpdate) -> bool:
    """Say whether the rate limits the step of any tensor that is updated."""
    flags = to_number(update.coefficients.lr_has_effect)
    if not isinstance(flags, list):
        return flags
    return any(flags if len(flags) == 1 else bucket.updated(flags))
