"""Telling when clipping biases the gradient, and widening the threshold until it does not.

Let ``e`` be what clipping cuts off. Noise points every way, so ``‖Σe‖² ≈ Σ‖e‖²``. A
rare class or a skewed target points one way, and the left side grows far larger. The sums run
over the four numbers of sketch.py, so the test needs no tensor of state.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from .arithmetic import SMALLEST, Arithmetic, Scalar, join_records
from .auto_threshold import CORRUPT_FROM, PLAIN_THRESHOLD, AutoThreshold, History, Thresholds
from .clipping import Norms, bounded_norm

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
