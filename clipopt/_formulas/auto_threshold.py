"""``clip="auto"``: a threshold of three times a running mean of the clipped gradient norms.

``debias`` widens it while clipping biases the gradient. Let ``e`` be what clipping cuts off. Noise
points every way, so ``‖Σe‖² ≈ Σ‖e‖²``. A rare class or a skewed target points one way, and the left
side grows far larger. The sums run over the four numbers of sketch.py, so the test needs no tensor.

docs/algorithms.md gives the reasons for the constants.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from .arithmetic import LARGEST, SMALLEST, Arithmetic, Scalar, join_records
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
    """Keeps a clip unit's history, and finds its thresholds."""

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


EVIDENCE = 9.0  # clipping is biased if ‖Σe‖² > EVIDENCE·Σ‖e‖²
RETAINED = 31 / 32  # of the sums, at each clipped step
MAX_WIDENING = 32.0
NARROWING = 1 - 1 / 5000  # at each step; a bias that is still there is soon found again


class BiasTest(NamedTuple):
    """What the test remembers of a clip unit."""

    widening: Scalar = 1.0
    cut_0: Scalar = 0.0  # the sketch of Σe
    cut_1: Scalar = 0.0
    cut_2: Scalar = 0.0
    cut_3: Scalar = 0.0
    cut_sum_sq: Scalar = 0.0


DebiasedHistory = join_records("DebiasedHistory", History, BiasTest)


@dataclass(frozen=True)
class DebiasedThreshold(AutoThreshold):
    """The automatic threshold, multiplied by ``factor`` each time that the test finds a bias."""

    History: ClassVar[Any] = DebiasedHistory
    can_widen: ClassVar[bool] = True
    needs_sketch: ClassVar[bool] = True

    factor: float = 2.0

    def widening(self, history: Any) -> Scalar:
        return history.widening

    def tightening(self, ops: Arithmetic, old: Any) -> Scalar:
        """Return the factor on the usual threshold, given the history before this gradient."""
        return 1.0

    def is_evidence(self, old: Any, norm: Scalar, found: Thresholds) -> Scalar:
        """Say whether the test counts a gradient of this norm."""
        return (norm > found.norm) & (norm < CORRUPT_FROM * found.typical_norm)

    def observe(
        self, ops: Arithmetic, old: Any, norms: Norms, first_threshold: Scalar, value_mode: bool
    ) -> Thresholds:
        found = AutoThreshold.observe(self, ops, old, norms, first_threshold, value_mode)
        found.norm = found.norm * self.tightening(ops, old)
        is_evidence = self.is_evidence(old, bounded_norm(ops, norms), found)
        test = _update_test(ops, old, norms, found.norm, is_evidence, self.factor)
        found.history = DebiasedHistory(*found.history, *test)
        return found


DEBIASED_THRESHOLD = DebiasedThreshold()


def threshold_for(group: Mapping[str, Any]) -> AutoThreshold | None:
    """Return the automatic threshold that a group's ``clip`` and ``debias`` ask for, if any."""
    if not isinstance(group["clip"], str):
        return None
    debias = group.get("debias", False) and group["clip_mode"] != "value"
    return DEBIASED_THRESHOLD if debias else PLAIN_THRESHOLD


def _update_test(
    ops: Arithmetic, old: Any, norms: Norms, threshold: Scalar, is_evidence: Scalar, factor: float
) -> BiasTest:
    """Add a gradient, which met this threshold, to the test. Bias widens it by ``factor``."""
    norm = ops.maximum(bounded_norm(ops, norms), SMALLEST)
    widening = ops.maximum(old.widening * NARROWING, 1.0)
    narrowed = BiasTest(widening, old.cut_0, old.cut_1, old.cut_2, old.cut_3, old.cut_sum_sq)
    # Count only what a doubled threshold would let through, so that no one gradient decides.
    share = ops.minimum(norm / threshold - 1.0, 1.0) / norm
    e_0, e_1 = share * norms.sketch_0, share * norms.sketch_1
    e_2, e_3 = share * norms.sketch_2, share * norms.sketch_3
    new = BiasTest(
        widening=widening,
        cut_0=RETAINED * old.cut_0 + e_0,
        cut_1=RETAINED * old.cut_1 + e_1,
        cut_2=RETAINED * old.cut_2 + e_2,
        cut_3=RETAINED * old.cut_3 + e_3,
        cut_sum_sq=RETAINED**2 * old.cut_sum_sq + e_0**2 + e_1**2 + e_2**2 + e_3**2,
    )
    sum_sq = new.cut_0**2 + new.cut_1**2 + new.cut_2**2 + new.cut_3**2
    is_biased = sum_sq > EVIDENCE * new.cut_sum_sq
    widened = BiasTest(widening=ops.minimum(factor * old.widening, MAX_WIDENING))
    return ops.choose(is_evidence, ops.choose(is_biased, widened, new), narrowed)
