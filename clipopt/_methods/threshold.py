"""``clip="auto"``: a threshold that follows the gradients, and does not throw rare ones away.

It is a multiple of the *typical* norm, a running mean. By their norms alone, rare useful gradients
cannot be told from corrupt ones. So a size that recurs, or that was once typical, raises the
threshold as far as ``clip_grad_norm_(1)`` has it. Going beyond that takes evidence of bias.

The test for bias: let ``e`` be what clipping cuts off. Noise points every way, so
``‖Σe‖² ≈ Σ‖e‖²``. A rare class or a skewed target points one way, and the left side grows far
larger. The sums run over the four numbers of clipping.py, so the test needs no tensor.

docs/algorithms.md gives the reasons for the constants.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .arithmetic import LARGEST, SMALLEST, Arithmetic, Scalar, replaced
from .clipping import Norms, bounded_norm

HEADROOM = 3.0  # a norm over this many times the typical one is an outlier
HEADROOM_RAMP = 5000.0  # steps
MEMORY = 100.0  # steps
MAX_COUNT = 1000.0  # also the memory of the preconditioner
OTHER_SCALE = 30.0  # a norm this many times off the typical one is of another scale
LONGEST_FIRST_BURST = 20.0  # steps
FAR_BELOW = 10.0
FALLING_MEMORY = 10.0  # steps, while the latest norms are FAR_BELOW times under the typical one
DEEPEST_FALL = 1e-3  # of the highest typical norm; below that and 1, a fall is followed slowly
SHORT_MEMORY = 4.0  # steps
LONGEST_RUN = 1.25  # SSTM's steps over their usual length, while the typical norm lags a rise

RARE_FROM = 10.0  # a lone norm this many times the typical one may be a rare event
RARE_HEADROOM = 1.5  # the threshold over the rare norm, which has decayed since its last event
RARE_DECAY = 0.999  # at each step

EVIDENCE = 9.0  # clipping is biased if ‖Σe‖² > EVIDENCE·Σ‖e‖²
RETAINED = 31 / 32  # of the sums, at each clipped step
WIDENING = 4.0  # at each detection; a wider threshold clips less, so the next one takes longer
MAX_WIDENING = 32.0
NARROWING = 1 - 1 / 5000  # at each step; a bias that is still there is soon found again
# A gradient over this many times the scale is taken for corrupt, and never meets a widened
# threshold. One bad sample that comes up in every epoch would otherwise look like a rare class.
CORRUPT_FROM = 300.0

# The distances cost a pass over the state. They are measured every 4th step, and later every 16th.
EARLY_STEPS = 128
EARLY_DISTANCE_INTERVAL = 4
DISTANCE_INTERVAL = 16


class Sizes(NamedTuple):
    """What is remembered of past norms, or of past largest elements."""

    typical: Scalar  # their running mean, in which none counts for over HEADROOM times the mean
    seen: Scalar
    streak: Scalar  # outliers in a row if positive, very small sizes if negative
    highest: Scalar  # the highest that `typical` has been
    rare: Scalar  # the size that lone outliers have lately reached
    latest: Scalar  # as `typical`, over SHORT_MEMORY steps


class BiasTest(NamedTuple):
    """What the test for bias remembers."""

    widening: Scalar = 1.0
    cut_0: Scalar = 0.0  # the sketch of Σe
    cut_1: Scalar = 0.0
    cut_2: Scalar = 0.0
    cut_3: Scalar = 0.0
    cut_sum_sq: Scalar = 0.0


class History(NamedTuple):
    """All that ``clip="auto"`` remembers of a clip unit."""

    typical_norm: Scalar = 0.0  # the `Sizes` of the norm
    norm_count: Scalar = 0.0
    norm_streak: Scalar = 0.0
    highest_norm: Scalar = 0.0
    rare_norm: Scalar = 0.0
    latest_norm: Scalar = 0.0
    typical_peak: Scalar = 0.0  # and those of max |g|, for value mode
    peak_count: Scalar = 0.0
    peak_streak: Scalar = 0.0
    highest_peak: Scalar = 0.0
    rare_peak: Scalar = 0.0
    latest_peak: Scalar = 0.0
    widening: Scalar = 1.0  # the `BiasTest`
    cut_0: Scalar = 0.0
    cut_1: Scalar = 0.0
    cut_2: Scalar = 0.0
    cut_3: Scalar = 0.0
    cut_sum_sq: Scalar = 0.0
    radius: Scalar = 0.0  # what the controller keeps of the distances; see its next_radius
    result_norm: Scalar = 0.0  # of the averaged weights, when they were last measured
    strides: Scalar = 0.0  # steps with a gradient that was not zero


class StepScale(NamedTuple):
    """For a rule that divides the gradient by its usual size, so as to choose a step's length."""

    usual: Scalar = 0.0  # the norm that takes a step of the usual length
    limit: Scalar = math.inf  # a larger norm takes no longer a step than this one

    def divisor(self, ops: Arithmetic, clipped_norm: Scalar) -> Scalar:
        """Return what to divide a clipped gradient of this norm by."""
        excess = ops.maximum(clipped_norm / ops.maximum(self.limit, SMALLEST), 1.0)
        return ops.minimum(ops.maximum(self.usual, SMALLEST) * excess, LARGEST)


class Judgement(NamedTuple):
    """What one gradient's size comes to."""

    threshold: Scalar
    recent_threshold: Scalar  # what sizes of the recent past alone would give
    is_evidence: Scalar  # for the test for bias
    scale: StepScale
    sizes: Sizes  # with this one


@dataclass(slots=True)
class Thresholds:
    """The automatic thresholds for this step, and the history that includes it."""

    norm: Scalar
    value: Scalar
    scale: StepScale
    history: History
    distance_due: Scalar = False


NO_THRESHOLDS = Thresholds(math.inf, math.inf, StepScale(), History())


@dataclass(frozen=True)
class AutoThreshold:
    """Keeps a clip unit's history, and finds its thresholds.

    The headroom is the threshold over the typical norm. Tight clipping has the least variance and
    the most bias, and it shortens the steps of a rule that does not divide by the gradient's size.
    """

    first_headroom: float = HEADROOM
    last_headroom: float = HEADROOM  # after HEADROOM_RAMP steps
    rises_slowly: bool = False  # an outlier raises the typical norm by 2%, even in the first steps

    def observe(
        self,
        ops: Arithmetic,
        old: History,
        norms: Norms,
        first_threshold: Scalar,
        value_mode: bool,
        share: Scalar = 1.0,
    ) -> Thresholds:
        """Add one gradient to the history. ``share`` is its norm over the whole model's."""
        # Once tensors join a run late, its past norms no longer say what is typical.
        keeps_past, norm = norms.late_tensors == 0.0, bounded_norm(ops, norms)
        count = len(Sizes._fields)
        sizes, peaks = Sizes(*old[:count]), Sizes(*old[count : 2 * count])
        sizes, peaks = (replaced(part, seen=part.seen * keeps_past) for part in (sizes, peaks))
        found = self._judge(ops, old, sizes, norm, first_threshold, share)
        value_threshold = math.inf
        if value_mode:
            max_abs = ops.minimum(norms.max_abs, LARGEST)
            of_value = self._judge(ops, old, peaks, max_abs, first_threshold, 1.0)
            value_threshold, peaks = of_value.threshold, of_value.sizes
        test = _update_test(ops, old, norms, found.recent_threshold, found.is_evidence)
        strides = old.strides + (norms.max_abs > 0.0)
        history = History._make((*found.sizes, *peaks, *test, old.radius, old.result_norm, strides))
        return Thresholds(found.threshold, value_threshold, found.scale, history)

    def _judge(
        self,
        ops: Arithmetic,
        history: History,
        old: Sizes,
        size: Scalar,
        first_threshold: Scalar,
        share: Scalar,
    ) -> Judgement:
        typical, seen, small_run = _begin_again_if_misled(ops, old, size, first_threshold)
        latest = old.latest * (seen > 1.0)
        usual = ops.maximum(ops.maximum(typical, latest / LONGEST_RUN), old.rare / HEADROOM)
        is_plausible = size < CORRUPT_FROM * usual
        widening = ops.where(is_plausible, history.widening, 1.0)
        is_outlier = size > HEADROOM * typical * widening
        streak = ops.where(is_outlier, ops.maximum(old.streak, 0.0) + 1.0, -small_run)

        ramp = ops.minimum(history.strides / HEADROOM_RAMP, 1.0)
        headroom = self.first_headroom + (self.last_headroom - self.first_headroom) * ramp
        tight = ops.where(typical > 0.0, headroom * typical * widening, math.inf)
        # clip_grad_norm_(1) would leave this unit `share`, if it clipped at all.
        customary, highest = share * widening, ops.maximum(old.highest, typical)
        recent = ops.maximum(tight, ops.minimum(RARE_HEADROOM * old.rare, customary))
        threshold = ops.maximum(recent, ops.minimum(HEADROOM * highest, customary))

        # Chance seldom puts two outliers in a row: this is a burst, or a change of scale.
        is_burst = (streak > 1.0) & (size > recent)
        threshold = ops.where(is_burst & (size > threshold), threshold / HEADROOM, threshold)
        nearness = ops.minimum(OTHER_SCALE * usual / ops.maximum(size, SMALLEST), 1.0)
        scale = StepScale(usual, ops.where(is_burst, usual * nearness, recent))

        memory = ops.minimum(seen, MEMORY)
        # Gradients that go on vanishing are those of a fitted model, whose steps must shrink too.
        deepest = ops.minimum(DEEPEST_FALL * highest, 1.0)
        has_fallen = (ops.maximum(latest, size) * FAR_BELOW < typical) & (typical > deepest)
        memory = ops.minimum(memory, ops.where(has_fallen, FALLING_MEMORY, MEMORY))
        if self.rises_slowly:
            memory = ops.where(size > HEADROOM * typical, MEMORY, memory)
        counted = ops.minimum(size, HEADROOM * typical)
        mean = typical + (counted - typical) / memory
        latest = latest + (counted - latest) / ops.minimum(seen, SHORT_MEMORY)
        # It falls with a model's gradients, but more slowly, so that rare events can keep up.
        fall = ops.sqrt(ops.minimum(mean / ops.maximum(typical, SMALLEST), 1.0))
        # One outlier changes no step. A second is believed up to a size that was once typical.
        known = ops.where(old.rare > 0.0, ops.maximum(highest, old.rare), typical)
        reached = ops.minimum(HEADROOM * known, customary)
        is_rare = (size > RARE_FROM * typical) & (streak <= 1.0)
        rare = ops.maximum(RARE_DECAY * fall * old.rare, ops.minimum(size, reached) * is_rare)
        # A zero gradient says nothing about scale.
        new = ops.choose(size > 0.0, Sizes(mean, seen, streak, highest, rare, latest), old)
        is_evidence = (size > recent) & is_plausible & (streak <= 1.0)
        return Judgement(threshold, recent, is_evidence, scale, new)


def _begin_again_if_misled(
    ops: Arithmetic, old: Sizes, size: Scalar, first_threshold: Scalar
) -> tuple[Scalar, Scalar, Scalar]:
    """Return the typical size before this one, the count with it, and the small ones in a row.

    The mean begins again if a run of sizes of another scale makes up over half of its history. It
    never falls so after the first steps, since that would lengthen the steps of SSTM.
    """
    small_run = ops.where(size * OTHER_SCALE < old.typical, 1.0 - ops.minimum(old.streak, 0.0), 0.0)
    began_high = (2.0 * small_run > old.seen) & (small_run <= LONGEST_FIRST_BURST)
    is_first = (began_high | (old.seen == 0.0)) & (size > 0.0)
    large_run, first = ops.maximum(old.streak, 0.0) + 1.0, first_threshold / HEADROOM
    is_most = 2.0 * large_run > ops.minimum(old.seen + 1.0, 2.0 * MEMORY)
    began_low = (size > OTHER_SCALE * old.typical) & is_most & (first > old.typical)
    return (
        ops.where(is_first | began_low, ops.minimum(size, first), old.typical),
        ops.where(is_first, 1.0, ops.minimum(old.seen + 1.0, MAX_COUNT)),
        ops.where(is_first, 0.0, small_run),
    )


def _update_test(
    ops: Arithmetic, old: History, norms: Norms, threshold: Scalar, is_evidence: Scalar
) -> BiasTest:
    """Add a gradient, which met this threshold, to the test for bias."""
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
    widened = BiasTest(widening=ops.minimum(WIDENING * old.widening, MAX_WIDENING))
    return ops.choose(is_evidence, ops.choose(is_biased, widened, new), narrowed)


def is_due_early(stage_steps: Scalar) -> Scalar:
    """Say whether this is one of the early steps that measure the distances."""
    return (stage_steps < EARLY_STEPS) & (stage_steps % EARLY_DISTANCE_INTERVAL == 0)


def is_distance_due(stage_steps: Scalar) -> Scalar:
    """Say whether this step measures the distances."""
    return is_due_early(stage_steps) | (stage_steps % DISTANCE_INTERVAL == 0)
