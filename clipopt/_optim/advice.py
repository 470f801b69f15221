"""Warning of options, rates, weights and loops that do not suit the optimizer."""

import math
import warnings

import torch
from torch import Tensor

from .._backends.backend import Decision, Job
from .._backends.host import can_read, can_wait_for, to_number
from .._engine.options import is_fixed
from .._engine.records import count
from .._engine.run import Run
from .._matrix.state import is_whitened
from .._methods.arithmetic import Scalar
from .._methods.packing import PACKED
from .._methods.rule import Bucket, BucketUpdate, Group, Settings, State
from .._methods.sstm import SECOND_MOMENT
from .._methods.stages import OPEN_ENDED_FLOOR

ADAM_OPTIONS = ("betas", "eps", "amsgrad")


def warn_of_adam_options(group: Group, owner: str, run: Run) -> None:
    """Say that they have no effect. torch lets a group hold any key, so they are not refused."""
    if found := [name for name in ADAM_OPTIONS if name in group]:
        run.warn_once(f"{owner} ignores Adam's options; remove {', '.join(found)} from its groups")


NEGLIGIBLE_RATIO = 1e-12


def warn_of_floor(groups: list[Group], stage: int, run: Run) -> None:
    """Say so once the threshold of an open-ended run has stopped falling."""
    open_ended = (group for group in groups if group.get("stages", 1) is None)
    if stage and any(_decay_at(group, stage) < OPEN_ENDED_FLOOR * 0.999 for group in open_ended):
        run.warn_once(
            "the clipping threshold has decayed to 1/1024 of its first value and will stay there; "
            "set stages= to choose the number of stages, or clip_decay=1 to keep the threshold"
        )


def warn_of_vanishing_threshold(groups: list[Group]) -> None:
    """Say so at once if the stages that were asked for leave no threshold to speak of."""
    ratio = min(_decay_at(group, (group.get("stages") or 1) - 1) for group in groups)
    if ratio < NEGLIGIBLE_RATIO:
        message = f"the last stage's threshold is {ratio:.0e} of the first; raise clip_decay"
        warnings.warn(message, RuntimeWarning, stacklevel=4)


def _decay_at(group: Group, stage: int) -> float:
    return group.get("clip_decay", 1.0) ** stage if is_fixed(group.get("clip")) else 1.0


RENORMALISED = (
    "weights are scaled to unit norm between steps, and a preconditioned step, like Adam's, then "
    "settles away from the constrained optimum; normalise inside forward() instead, or subtract "
    "each gradient's component along its weights before step()"
)
WHITENED_PROJECTION = (
    'weights are changed between steps, and with precondition="matrix" a projection such as a '
    "clamp settles away from the constrained optimum; put those weights in a group with "
    'precondition="diagonal"'
)


def warn_of_projection(run: Run, weights: Tensor, state: State) -> None:
    """Warn, if need be, of training weights that the user has projected."""
    if state.keys() & {SECOND_MOMENT.name, PACKED.name} and _has_unit_norm(weights):
        run.warn_once(RENORMALISED)
    elif is_whitened(state):
        run.warn_once(WHITENED_PROJECTION)


def _has_unit_norm(weights: Tensor) -> bool:
    """Say whether the whole tensor, or each of its rows or columns, has a norm of 1."""
    matrix = weights.reshape(len(weights) if weights.dim() else 1, -1).float()
    slack = 4 * torch.finfo(weights.dtype).resolution
    candidates = [rows for rows in (matrix.reshape(1, -1), matrix, matrix.t()) if rows.shape[1] > 1]
    return any((rows.norm(dim=1) - 1).abs().max() < slack for rows in candidates)


DEVICE_CHECK_INTERVAL = 100  # steps; each check is a host sync
FIRST_GRADIENT_MEMORY = 100  # steps

LOWERED_IN_VAIN = (
    "a learning rate was lowered, by a scheduler or for one group, with no effect: with "
    'clip="auto" SSTM finds its own step size, and lr is only an upper limit on it. Use AutoSSTM, '
    "whose lr multiplies the step, or remove the schedule, which this optimizer does not need"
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

    def reset(self, groups: list[Group]) -> None:
        """Start from the rates of these groups, which were loaded."""
        self._highest = 0.0
        self._first_step = None
        for group in groups:
            self.add(group)

    def add(self, group: Group) -> None:
        """Note a group's rate, before a scheduler lowers it."""
        for rate in (group["lr"], group.get("initial_lr", 0.0)):
            if can_read(rate):
                self._highest = max(self._highest, float(rate))

    def review(self, groups: list[Group], job: Job, decision: Decision) -> None:
        """Warn, after a step, of a rate that has no effect, or rises too fast."""
        if self._rule.controller.lr_is_upper_limit:
            self._review_lowered(groups, job, decision)
        elif self._rule.first_move < math.inf and self._run.idle.steps <= FIRST_GRADIENT_MEMORY:
            self._review_rising(groups, job.settings)

    def _review_lowered(self, groups: list[Group], job: Job, decision: Decision) -> None:
        settings = job.settings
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
                for index, bucket in enumerate(job.buckets)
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

    def _may_read(self, value: object) -> bool:
        is_time = self._run.idle.steps % DEVICE_CHECK_INTERVAL == 1
        return can_read(value) or (is_time and can_wait_for(value))


def _has_effect(bucket: Bucket, update: BucketUpdate) -> bool:
    """Say whether the rate limits the step of any tensor that is updated."""
    flags = to_number(update.coefficients.lr_has_effect)
    if not isinstance(flags, list):
        return flags
    return any(flags if len(flags) == 1 else bucket.updated(flags))
