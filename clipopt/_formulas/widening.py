"""Telling when clipping biases the gradient, and widening the threshold until it does not.

Let ``e`` be what clipping cuts off. Noise and corruption point every way, so ``‖Σe‖² ≈ Σ‖e‖²``. A
rare class or a skewed target points one way, and the left side grows far larger. The sums run
over the four numbers of sketch.py, so the test needs no tensor of state.
"""

from typing import NamedTuple

from .arithmetic import SMALLEST, Arithmetic, Scalar, replaced
from .clipping import Norms, bounded_norm

EVIDENCE = 9.0
RETAINED = 31 / 32  # of the sums, at each clipped step
MAX_WIDENING = 32.0
NARROWING = 1 - 1 / 5000  # at each step; a bias that is still there is soon found again
# Beyond this many times the typical norm a gradient is taken for corrupt, since one bad row that
# comes up in every epoch points one way too. It is no evidence, and gets the plain threshold.
CORRUPT_FROM = 300.0


class BiasTest(NamedTuple):
    """What the test remembers of a row. The fields are keys of a checkpoint."""

    widening: Scalar = 1.0
    cut_0: Scalar = 0.0  # the sketch of Σe
    cut_1: Scalar = 0.0
    cut_2: Scalar = 0.0
    cut_3: Scalar = 0.0
    cut_sum_sq: Scalar = 0.0


def update_test(
    ops: Arithmetic, old: BiasTest, norms: Norms, threshold: Scalar, typical: Scalar, factor: float
) -> BiasTest:
    """Add a gradient, which met this threshold, to the test. Bias widens it by ``factor``."""
    norm = ops.maximum(bounded_norm(ops, norms), SMALLEST)
    is_evidence = (norm > threshold) & (norm < CORRUPT_FROM * typical)
    narrowed = replaced(old, widening=ops.maximum(old.widening * NARROWING, 1.0))
    if is_evidence is False:
        return narrowed
    # Count only what a doubled threshold would let through, so that no one gradient decides.
    share = ops.minimum(norm / threshold - 1.0, 1.0) / norm
    e_0, e_1 = share * norms.sketch_0, share * norms.sketch_1
    e_2, e_3 = share * norms.sketch_2, share * norms.sketch_3
    new = BiasTest(
        widening=narrowed.widening,
        cut_0=RETAINED * old.cut_0 + e_0,
        cut_1=RETAINED * old.cut_1 + e_1,
        cut_2=RETAINED * old.cut_2 + e_2,
        cut_3=RETAINED * old.cut_3 + e_3,
        cut_sum_sq=RETAINED**2 * old.cut_sum_sq + e_0**2 + e_1**2 + e_2**2 + e_3**2,
    )
    is_biased = (
        new.cut_0**2 + new.cut_1**2 + new.cut_2**2 + new.cut_3**2 > EVIDENCE * new.cut_sum_sq
    )
    widened = BiasTest(widening=ops.minimum(factor * old.widening, MAX_WIDENING))
    return ops.choose(is_evidence, ops.choose(is_biased, widened, new), narrowed)
