"""``clip="auto"``: a level from the sizes of past gradients, a step from the distance travelled.

docs/automatic.md gives the reasons for the constants.
"""

import math
from typing import NamedTuple

from .arithmetic import LARGEST, SMALLEST, Arithmetic, Scalar
from .clipping import bounded_norm
from .records import Clip, History, Settings, Sizes

HEADROOM = 3.0  # the level over the typical size
MEMORY = 100.0  # steps
LOUD_PATIENCE = 100.0  # a longer run of clipped steps is a new scale, not a burst
QUIET_PATIENCE = 20.0
OTHER_SCALE = 30.0  # a size this many times off the typical one is of another scale

PRECONDITIONER_MEMORY = 1000.0
OUTLIER_RATIO = 10.0
ENTRY_HEADROOM = 100.0  # wide, because an entry that is rarely nonzero is far above its RMS

FIRST_RADIUS = 2e-3
STRIDE = 3.0
STRIDE_DECAY = 0.6  # above 1/2, or noise alone makes the radius and the step feed each other
MIN_LOOKAHEAD = 0.2
EARLY_STEPS = 128
EARLY_SURVEY_EVERY = 4
SURVEY_EVERY = 16


class Tracker(NamedTuple):
    """A running mean of clipped sizes."""

    typical: Scalar
    seen: Scalar
    streak: Scalar  # clipped steps in a row if positive, very small ones if negative


class Levels(NamedTuple):
    """The automatic levels for this step, and the history that includes it."""

    norm: Scalar
    peak: Scalar
    history: History


def track(
    ops: Arithmetic, old: Tracker, size: Scalar, first_level: Scalar
) -> tuple[Scalar, Tracker]:
    """Return the level for a gradient of this size, and the tracker after it."""
    quiet_run = ops.where(size * OTHER_SCALE < old.typical, 1.0 - ops.minimum(old.streak, 0.0), 0.0)
    loud_run = ops.maximum(old.streak, 0.0) + 1.0
    # A run of another scale that outlasts all before it shows that the start was the outlier.
    afresh = (quiet_run >= QUIET_PATIENCE) | (2.0 * quiet_run > old.seen) | (old.seen == 0.0)
    afresh = afresh & (size > 0.0)
    began_low = (size > OTHER_SCALE * old.typical) & (2.0 * loud_run > old.seen + 1.0)
    trusted = ops.minimum(size, first_level / HEADROOM)
    typical = ops.where(afresh | (began_low & (trusted > old.typical)), trusted, old.typical)
    seen = ops.where(afresh, 1.0, ops.minimum(old.seen + 1.0, PRECONDITIONER_MEMORY))
    level = ops.where(typical > 0.0, HEADROOM * typical, math.inf)
    streak = ops.where(size > level, loud_run, ops.where(afresh, 0.0, -quiet_run))
    rate = ops.where(streak > LOUD_PATIENCE, 0.5, 1.0 / ops.minimum(seen, MEMORY))
    typical = typical + rate * (ops.minimum(size, level) - typical)
    # A zero gradient says nothing about scale.
    return level, ops.choose(size > 0.0, Tracker(typical, seen, streak), old)


def is_survey_due(stage_steps: Scalar) -> Scalar:
    """Say whether this step measures the distance travelled, which costs a pass over the state."""
    early = (stage_steps < EARLY_STEPS) & (stage_steps % EARLY_SURVEY_EVERY == 0)
    return early | (stage_steps % SURVEY_EVERY == 0)


def observe(
    ops: Arithmetic, old: History, sizes: Sizes, first_level: Scalar, peaks: bool, surveyed: Scalar
) -> Levels:
    """Add one gradient to the history. ``peaks`` asks for value mode's level as well."""
    fields = tuple(old)  # older torch.compile cannot slice a named tuple
    norm_level, norms = track(ops, Tracker(*fields[:3]), bounded_norm(ops, sizes), first_level)
    peak_level, entries = math.inf, Tracker(*fields[3:6])
    if peaks:
        peak_level, entries = track(ops, entries, ops.minimum(sizes.peak, LARGEST), first_level)
    radius, result_norm = fields[6:8] if surveyed is False else _survey(ops, old, sizes, surveyed)
    strides = old.strides + (sizes.peak > 0.0)
    return Levels(norm_level, peak_level, History(*norms, *entries, radius, result_norm, strides))


def _survey(ops: Arithmetic, old: History, sizes: Sizes, due: Scalar) -> tuple[Scalar, Scalar]:
    result_norm = ops.sqrt(sizes.extent)
    distance = ops.sqrt(sizes.travel * (sizes.entries / ops.maximum(sizes.metric, SMALLEST)))
    floor = ops.where(old.radius > 0.0, old.radius, FIRST_RADIUS * (1.0 + result_norm))
    radius = ops.where(due, ops.maximum(floor, distance), old.radius)
    return radius, ops.where(due, result_norm, old.result_norm)


def stride(ops: Arithmetic, settings: Settings, history: History, k: Scalar) -> Scalar:
    """Return how far a typical gradient moves ``z`` at its ``n``-th move: ``3·r̄/n^0.6``."""
    moves = k + 1.0 if settings.decays else ops.maximum(history.strides, 1.0)
    return STRIDE * history.radius / moves**STRIDE_DECAY


def preconditioner_terms(ops: Arithmetic, sizes: Sizes, history: History) -> tuple[Scalar, Scalar]:
    """Return this gradient's share of the second moments, and the most RMS that an entry may be.

    Clipping the norm is not enough: what is left of an outlier still dwarfs the small entries.
    """
    is_outlier = bounded_norm(ops, sizes) > OUTLIER_RATIO * history.typical_norm
    limit = ops.where(is_outlier, HEADROOM, ENTRY_HEADROOM)
    forgetting = 1.0 / ops.maximum(history.norm_count, 1.0)
    return forgetting, ops.where(history.norm_count > 1.0, limit, math.inf)


def gradient_unit(
    ops: Arithmetic, settings: Settings, sizes: Sizes, clip: Clip, history: History
) -> Scalar:
    """Return the typical norm of a clipped, decayed gradient; this one is at most 3 times it."""
    norm = ops.maximum(bounded_norm(ops, sizes), SMALLEST)
    largest = clip.level * ops.sqrt(sizes.entries) if settings.mode == "value" else clip.level
    unit = ops.maximum(history.typical_norm, norm / HEADROOM)
    if settings.decays:
        unit = unit + settings.weight_decay * history.result_norm
    return ops.maximum(ops.where(norm > largest, largest * (unit / norm), unit), SMALLEST)
