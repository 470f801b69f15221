"""Watching the learning rates for a schedule that does not do what its user expects."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._backends.backend import is_readable_at_once, to_number
from .._backends.transfer import is_capturing
from .._formulas.arithmetic import Scalar
from .._rules.rule import Group, Rule, Settings
from .._torch_compat import cyclic_peak_rates
from .run_state import Run
from .step import Decision, Request

DEVICE_CHECK_INTERVAL = 100  # steps; each check is a host synchronisation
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

    def __init__(self, rule: Rule, run: Run) -> None:
        self._rule, self._run = rule, run
        self._highest = 0.0
        self._cyclic_peaks: list[float] | None = None
        self._first_step: tuple[Scalar, list[Settings]] | None = None

    def reset(self, groups: list[Group]) -> None:
        """Start from the rates of these groups, which were loaded."""
        self._highest = 0.0
        self._cyclic_peaks = self._first_step = None
        for group in groups:
            self.add(group)

    def add(self, group: Group) -> None:
        """Note a group's rate, before a scheduler lowers it."""
        for rate in (group["lr"], group.get("initial_lr", 0.0)):
            if is_readable_at_once(rate):
                self._highest = max(self._highest, float(rate))

    def peak_lr(self, optimizer: Optimizer, index: int, group: Group) -> Scalar | None:
        """Return the rate that a scheduler's warm-up leads to, if the rule guards against it."""
        if self._rule.first_move == math.inf or not isinstance(group["clip"], str):
            return None
        peaks = [group[key] for key in ("initial_lr", "max_lr", "swa_lr") if key in group]
        if not peaks:
            return None
        if self._cyclic_peaks is None:
            self._cyclic_peaks = cyclic_peak_rates(optimizer)
        peaks += self._cyclic_peaks[index : index + 1]
        on_host = [float(peak) for peak in peaks if is_readable_at_once(peak)]
        highest = max(on_host, default=0.0)
        on_device = [peak.reshape(()) for peak in peaks if not is_readable_at_once(peak)]
        return torch.stack(on_device).amax().clamp(min=highest) if on_device else highest

    def review(self, groups: list[Group], request: Request, decision: Decision) -> None:
        """Warn, after a step, of a rate that had no effect or that outran the first threshold."""
        if self._rule.lr_is_upper_limit:
            self._review_lowered(groups, request, decision)
        elif self._rule.first_move < math.inf and self._run.idle.steps <= FIRST_GRADIENT_MEMORY:
            self._review_rising(groups, request.settings)

    def _review_lowered(self, groups: list[Group], request: Request, decision: Decision) -> None:
        settings = request.settings
        for group, own in zip(groups, settings, strict=True):
            if type(own.lr) is float:
                scheduled = group.get("max_lr", 0.0)
                self._highest = max(self._highest, own.lr, scheduled)
        for index, own in enumerate(settings):
            is_lowered = own.auto and type(own.lr) is float and 0.0 < own.lr < self._highest
            is_open = is_lowered and not self._run.has_warned(LOWERED_IN_VAIN)
            if is_open and self._may_read(decision.step_taken) and decision.step_taken:
                pairs = zip(request.buckets, decision.coefficients, strict=True)
                flags = [
                    row.lr_has_effect for it, rows in pairs if it.group == index for row in rows
                ]
                if flags and not any(map(_any, flags)):
                    self._run.warn_once(LOWERED_IN_VAIN)

    def _review_rising(self, groups: list[Group], settings: list[Settings]) -> None:
        steps = self._run.idle.steps
        if steps == 1 and self._first_step is None:
            clipped = groups[0]["progress"]["clipped"]
            self._first_step = clipped.clone() if isinstance(clipped, Tensor) else clipped, settings
        elif self._first_step is not None:
            clipped, first = self._first_step
            for group, then, now in zip(groups, first, settings, strict=False):
                if type(now.lr) is float and type(then.first_threshold) is float and then.auto:
                    carried = group.get("momentum", 0.0) ** (steps - 1) * then.first_threshold
                    if carried * now.lr > 2 * self._rule.first_move:
                        self._first_step = None
                        if not getattr(clipped, "is_meta", False) and to_number(clipped):
                            self._run.warn_once(RISING_PAST_THE_GUARD)

    def _may_read(self, value: Any) -> bool:
        if is_readable_at_once(value):
            return True
        is_real = type(value) is Tensor and not value.is_meta and not is_capturing(value.device)
        return is_real and self._run.idle.steps % DEVICE_CHECK_INTERVAL == 1


def _any(flags: Scalar) -> bool:
    return bool(flags.any()) if isinstance(flags, Tensor) else flags
