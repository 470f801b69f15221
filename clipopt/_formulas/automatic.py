"""``clip="auto"``: a threshold from past gradient norms, a step size from the distance travelled.

docs/automatic.md gives the reasons for the constants.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .arithmetic import LARGEST, SMALLEST, Arithmetic, Scalar
from .clipping import Norms, bounded_norm
from .widening import CORRUPT_FROM, BiasTest, update_test

HEADROOM = 3.0  # the threshold over the typical norm
MEMORY = 100.0  # steps
MAX_COUNT = 1000.0  # also the memory of the preconditioner
LARGE_PATIENCE = 100.0  # a longer run of clipped steps is a new scale, not a burst
SMALL_PATIENCE = 20.0
OTHER_SCALE = 30.0  # a norm this many times off the typical one is of another scale

FIRST_RADIUS = 2e-3
STEP_OVER_RADIUS = 3.0
STEP_DECAY = 0.6  # above 1/2, or noise alone makes the radius and the step feed each other
EARLY_STEPS = 128
EARLY_DISTANCE_INTERVAL = 4
DISTANCE_INTERVAL = 16


class History(NamedTuple):
    """All that ``clip="auto"`` remembers of a row. The fields are keys of a checkpoint."""

    typical_norm: Scalar = 0.0
    norm_count: Scalar = 0.0
    norm_streak: Scalar = 0.0
    typical_peak: Scalar = 0.0  # these three track max |g|, for value mode
    peak_count: Scalar = 0.0
    peak_streak: Scalar = 0.0
    radius: Scalar = 0.0  # see Rule.next_radius
    result_norm: Scalar = 0.0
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
    distance_due: Scalar
    history: History
    bias_test: BiasTest | None


NO_THRESHOLDS = Thresholds(math.inf, math.inf, 0.0, False, History(), None)


def update_mean(
    ops: Arithmetic, old: RunningMean, size: Scalar, first_threshold: Scalar, widening: Any = None
) -> tuple[Scalar, Scalar, RunningMean]:
    """Return the typical size before this gradient, its threshold, and the running mean after."""
    small_run = ops.where(size * OTHER_SCALE < old.typical, 1.0 - ops.minimum(old.streak, 0.0), 0.0)
    large_run = ops.maximum(old.streak, 0.0) + 1.0
    # A run of another scale that outlasts all before it shows that the start was the outlier.
    reset = (small_run >= SMALL_PATIENCE) | (2.0 * small_run > old.seen) | (old.seen == 0.0)
    reset = reset & (size > 0.0)
    began_low = (size > OTHER_SCALE * old.typical) & (2.0 * large_run > old.seen + 1.0)
    trusted = ops.minimum(size, first_threshold / HEADROOM)
    typical = ops.where(reset | (began_low & (trusted > old.typical)), trusted, old.typical)
    seen = ops.where(reset, 1.0, ops.minimum(old.seen + 1.0, MAX_COUNT))
    threshold = ops.where(typical > 0.0, HEADROOM * typical, math.inf)
    if widening is not None:
        threshold = threshold * ops.where(size < CORRUPT_FROM * typical, widening, 1.0)
    streak = ops.where(size > threshold, large_run, ops.where(reset, 0.0, -small_run))
    rate = ops.where(streak > LARGE_PATIENCE, 0.5, 1.0 / ops.minimum(seen, MEMORY))
    new = RunningMean(typical + rate * (ops.minimum(size, threshold) - typical), seen, streak)
    # A zero gradient says nothing about scale.
    return typical, threshold, ops.choose(size > 0.0, new, old)


def is_distance_due(stage_steps: Scalar) -> Scalar:
    """Say whether this step measures the distance travelled, which costs a pass over the state."""
    early = (stage_steps < EARLY_STEPS) & (stage_steps % EARLY_DISTANCE_INTERVAL == 0)
    return early | (stage_steps % DISTANCE_INTERVAL == 0)


def observe(
    ops: Arithmetic,
    old: History,
    bias_test: BiasTest | None,
    norms: Norms,
    first_threshold: Scalar,
    *,
    value_mode: bool,
    distance_due: Scalar,
    headroom: Scalar | None,
    widening_factor: float,
    next_radius: Callable[[Arithmetic, Scalar, Scalar, Scalar], Scalar],
) -> Thresholds:
    """Add one gradient to the history."""
    # Once tensors join a run late, its past norms no longer say what is typical.
    keeps_past = norms.late_tensors == 0.0
    of_norm = RunningMean(old.typical_norm, old.norm_count * keeps_past, old.norm_streak)
    norm, widening = bounded_norm(ops, norms), None if bias_test is None else bias_test.widening
    typical, norm_threshold, of_norm = update_mean(ops, of_norm, norm, first_threshold, widening)
    if headroom is not None:
        norm_threshold = norm_threshold * (headroom / HEADROOM)
    if bias_test is not None:
        bias_test = update_test(ops, bias_test, norms, norm_threshold, typical, widening_factor)
    value_threshold = math.inf
    of_value = RunningMean(old.typical_peak, old.peak_count * keeps_past, old.peak_streak)
    if value_mode:
        max_abs = ops.minimum(norms.max_abs, LARGEST)
        _, value_threshold, of_value = update_mean(ops, of_value, max_abs, first_threshold)
    radius, result_norm = old.radius, old.result_norm
    if distance_due is not False:
        y_norm, weight_sum = ops.sqrt(norms.y_norm_sq), ops.maximum(norms.weight_sum, SMALLEST)
        distance = ops.sqrt(norms.distance_sq * (norms.numel / weight_sum))
        radius = ops.where(distance_due, next_radius(ops, radius, distance, y_norm), radius)
        result_norm = ops.where(distance_due, y_norm, result_norm)
    history = History(
        typical_norm=of_norm.typical,
        norm_count=of_norm.seen,
        norm_streak=of_norm.streak,
        typical_peak=of_value.typical,
        peak_count=of_value.seen,
        peak_streak=of_value.streak,
        radius=radius,
        result_norm=result_norm,
        strides=old.strides + (norms.max_abs > 0.0),
    )
    return Thresholds(norm_threshold, value_threshold, typical, distance_due, history, bias_test)


def furthest_radius(ops: Arithmetic, radius: Scalar, distance: Scalar, y_norm: Scalar) -> Scalar:
    """Return the furthest distance so far, which begins at a small share of the weights' norm."""
    return ops.maximum(ops.where(radius > 0.0, radius, FIRST_RADIUS * (1.0 + y_norm)), distance)


def target_step_norm(radius: Scalar, moves: Scalar) -> Scalar:
    """Return how far a typical gradient moves ``z`` at its ``n``-th move: ``3·r/n^0.6``."""
    return STEP_OVER_RADIUS * radius / moves**STEP_DECAY
