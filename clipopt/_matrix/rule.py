"""How `AutoSSTM`'s coefficients differ for a whitened matrix. docs/algorithms.md has the reasons.

A sparse gradient is not whitened, so it keeps the plain rule's choices.
"""

from typing import NamedTuple

from torch import Tensor

from .._methods import auto_sstm, sstm
from .._methods.arithmetic import SMALLEST, Arithmetic, Scalar, join_records, replaced
from .._methods.consensus import TARGET_MARGIN
from .._methods.rule import ClipUnit, Observation, Settings
from .._methods.step_size import Travel, TravelController
from .whitening import Weights

# The second moments remember max(50, k/20) steps at most, to follow the changing whitening.
FIRST_MEMORY = 50.0
MEMORY_SHARE = 0.05
LEAST_LOOKAHEAD = 0.6  # in the ceiling on the step size


class WhitenedTravel(TravelController):
    """Whitened ρ hardly shows that a step is too long, so its target stays where it began."""

    def target(self, ops: Arithmetic, seen: Observation) -> Scalar:
        return ops.where(seen.is_sparse, super().target(ops, seen), TARGET_MARGIN)

    def lookahead(self, ops: Arithmetic, seen: Observation) -> Scalar:
        # Little would undo an overshoot, so a high momentum earns no longer step.
        return ops.maximum(seen.lookahead, ops.where(seen.is_sparse, 0.0, LEAST_LOOKAHEAD))

    def bounds_unknown(self, state: Travel) -> Scalar:
        return state.matrices > 1.0  # one alone is a linear model, which cannot saturate

    def is_fragile(self, state: Travel, seen: Observation) -> Scalar:
        # Whitened steps soon spoil trained weights.
        return (state.init_score < 0.0) & (seen.is_sparse == 0)


class ForWhitening(NamedTuple):
    """The coefficients that the preconditioner reads."""

    raw_divisor: Scalar  # g/raw_divisor·raw_factor is clipped, and has a typical norm of 1
    raw_factor: Scalar
    threshold: Scalar  # in those units
    gradient_share: Scalar  # 1/min(the number of gradients so far, 1,000)
    is_sparse: Scalar

    @property
    def weights(self) -> Weights:
        """What whitening.py needs of them."""
        return Weights(self.gradient_share, self.threshold)

    def clipped(self, grads: Tensor) -> Tensor:
        """Return a clipped copy of a batch of gradients. Each field has a number for each."""
        clipped = grads / self.raw_divisor[:, None, None, None]
        return clipped.mul_(self.raw_factor[:, None, None, None])


Coefficients = join_records("Coefficients", ForWhitening, sstm.Coefficients)


class WhitenedAutoSSTM(auto_sstm.AutoSSTM):
    """Only its `coefficients` are used."""

    controller = WhitenedTravel()

    def coefficients(
        self, ops: Arithmetic, settings: Settings, unit: ClipUnit
    ) -> tuple[sstm.Coefficients, auto_sstm.RuleScalars]:
        plain, scalars = super().coefficients(ops, settings, unit)
        typical = plain.typical_grad_norm
        longest = ops.minimum(unit.clip.threshold, unit.scale.limit)
        for_whitening = ForWhitening(
            raw_divisor=plain.divisor,
            raw_factor=plain.factor / typical,
            threshold=longest / ops.maximum(unit.scale.usual, SMALLEST),
            gradient_share=sstm.moment_share(ops, unit),
            is_sparse=scalars.is_sparse,
        )
        # The kernel gets gradients that are clipped already, and whose typical norm is 1.
        ones = dict.fromkeys(["divisor", "factor", "typical_grad_norm"], 1.0)
        for_kernel = replaced(plain, step_size=plain.effective_lr, **ones)
        return Coefficients(*for_whitening, *for_kernel), scalars

    def moment_share(self, ops: Arithmetic, unit: ClipUnit, is_sparse: Scalar) -> Scalar:
        share = super().moment_share(ops, unit, is_sparse)
        memory = ops.maximum(MEMORY_SHARE * unit.k, FIRST_MEMORY)
        return ops.where(is_sparse, share, ops.maximum(share, 1.0 / memory))

    def averages_briefly(self, is_sparse: Scalar) -> Scalar:
        return True  # whitened steps make faster progress, which a long average would lag behind


WHITENED = WhitenedAutoSSTM()
