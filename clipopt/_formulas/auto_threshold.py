"""``clip="auto"``: a threshold of three times a running mean of the clipped gradient norms.

docs/algorithms.md gives the reasons for the constants.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from .arithmetic import LARGEST, Arithmetic, Scalar
from .clipping import Norms, bounded_norm

HEADROOM = 3.0  # the threshold over the typical norm
MEMORY = 100.0  # steps
MAX_COUNT = 1000.0  # also the memory of the preconditioner
LARGE_PATIENCE = 100.0  # a longer run of clipped steps is a new scale, not a burst
SMALL_PATIENCE = 20.0
OTHER_SCALE = 30.0  # a norm this many times off the typical one is of another scale
# A gradient over this many times the typical norm is taken for corrupt, and never meets a widened
# threshold. One bad sample that comes up in every epoch would otherwise look like a rare class.
CORRUPT_FROM = 300.0

# The distances cost a pass over the state. They are measured every 4th step, and later every 16th.
EARLY_STEPS = 128
EARLY_DISTANCE_INTERVAL = 4
DISTANCE_INTERVAL = 16


class History(NamedTuple):
    """All that ``clip="auto"`` remembers of a clip unit."""

    typical_norm: Scalar = 0.0
    norm_count: Scalar = 0.0
    norm_streak: Scalar = 0.0
    typical_peak: Scalar = 0.0  # these three track max |g|, for value mode
    peak_count: Scalar = 0.0
    peak_streak: Scalar = 0.0
    radius: Scalar = 0.0  # what the controller keeps of the distances; see its next_radius
    result_norm: Scalar = 0.0  # of the averaged weights, when they were last measured
    strides: Scalar = 0.0  # steps with a gradient that was not zero


class RunningMean(NamedTuple):
    """A running mean of clipped norms."""

    typical: Scalar
    seen: Scalar
    streak: Scalar  # clipped steps in a row if positive, very small ones if negative


@dataclass(slots=True)
class Thresholds:
    """The automatic thresholds for this step, and the history that includes it."""

    norm: Scalar
    value: Scalar
    typical_norm: Scalar  # before this step
    history: Any
    distance_due: Scalar = False


NO_THRESHOLDS = Thresholds(math.inf, math.inf, 0.0, History())


def update_mean(
    ops: Arithmetic, old: RunningMean, size: Scalar, first_threshold: Scalar, widening: Any = None
) -> tuple[Scalar, Scalar, RunningMean]:
    """Return the typical size before this gradient, its threshold, and the running mean after."""
    small_run = ops.where(size * OTHER_SCALE < old.typical, 1.0 - ops.minimum(old.streak, 0.0), 0.0)
    large_run = ops.maximum(old.streak, 0.0) + 1.0
    # Reset the mean if norms of another scale make up over half of its history.
    reset = (small_run >= SMALL_PATIENCE) | (2.0 * small_run > old.seen) | (old.seen == 0.0)
    reset = reset & (size > 0.0)
    began_low = (size > OTHER_SCALE * old.typical) & (2.0 * large_run > old.seen + 1.0)
    restart_at = ops.minimum(size, first_threshold / HEADROOM)
    typical = ops.where(reset | (began_low & (restart_at > old.typical)), restart_at, old.typical)
    seen = ops.where(reset, 1.0, ops.minimum(old.seen + 1.0, MAX_COUNT))
    threshold = ops.where(typical > 0.0, HEADROOM * typical, math.inf)
    if widening is not None:
        threshold = threshold * ops.where(size < CORRUPT_FROM * typical, widening, 1.0)
    streak = ops.where(size > threshold, large_run, ops.where(reset, 0.0, -small_run))
    rate = ops.where(streak > LARGE_PATIENCE, 0.5, 1.0 / ops.minimum(seen, MEMORY))
    new = RunningMean(typical + rate * (ops.minimum(size, threshold) - typical), seen, streak)
    # A zero gradient says nothing about scale.
    return typical, threshold, ops.choose(size > 0.0, new, old)


def is_due_early(stage_steps: Scalar) -> Scalar:
    """Say whether this is one of the early steps that measure the distances."""
    return (stage_steps < EARLY_STEPS) & (stage_steps % EARLY_DISTANCE_INTERVAL == 0)


def is_distance_due(stage_steps: Scalar) -> Scalar:
    """Say whether this step measures the distances."""
    return is_due_early(stage_steps) | (stage_steps % DISTANCE_INTERVAL == 0)


@dataclass(frozen=True)
class AutoThreshold:
    """Keeps a clip unit's history, and finds its thresholds. bias_test.py has a subclass."""

    History: ClassVar[Any] = History
    can_widen: ClassVar[bool] = False
    needs_sketch: ClassVar[bool] = False  # in the `Norms` that it observes

    def widening(self, history: Any) -> Scalar:
        """Return the factor by which the threshold is widened."""
        return 1.0

    def observe(
        self, ops: Arithmetic, old: Any, norms: Norms, first_threshold: Scalar, value_mode: bool
    ) -> Thresholds:
        """Add one gradient to the history."""
        # Once tensors join a run late, its past norms no longer say what is typical.
        keeps_past = norms.late_tensors == 0.0
        of_norm = RunningMean(old.typical_norm, old.norm_count * keeps_past, old.norm_streak)
        widening = old.widening if self.can_widen else None
        typical, norm_threshold, of_norm = update_mean(
            ops, of_norm, bounded_norm(ops, norms), first_threshold, widening
        )
        value_threshold = math.inf
        of_value = RunningMean(old.typical_peak, old.peak_count * keeps_past, old.peak_streak)
        if value_mode:
            max_abs = ops.minimum(norms.max_abs, LARGEST)
            _, value_threshold, of_value = update_mean(ops, of_value, max_abs, first_threshold)
        strides = old.strides + (norms.max_abs > 0.0)
        history = History(*of_norm, *of_value, old.radius, old.result_norm, strides)
        return Thresholds(norm_threshold, value_threshold, typical, history)


PLAIN_THRESHOLD = AutoThreshold()
