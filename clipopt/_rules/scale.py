"""The rule of `GradientClipper`: clip the gradients in place, and leave the step to another."""

from typing import ClassVar, NamedTuple

from torch import Tensor

from .. import _checks
from .._formulas.arithmetic import Arithmetic, Scalar
from .rule import Columns, Row, Rule, Settings, clipped


class Coefficients(NamedTuple):
    """Those of a `Clip`."""

    bound: Scalar
    divisor: Scalar
    factor: Scalar


class Scale(Rule):
    """``g ← clip(g, λ)``."""

    options: ClassVar = {"debias": _checks.flag}
    kernel = "scale"
    first_move = 1.0  # at the clipper's lr of 1, this is the customary max_norm

    def coefficients(self, ops: Arithmetic, settings: Settings, row: Row) -> Coefficients:
        return Coefficients(row.clip.bound, row.clip.divisor, row.clip.factor)

    def update(
        self, old: Columns, coefficients: Coefficients, settings: Settings, out: Columns
    ) -> dict[str, Tensor]:
        return {"grad": clipped(old["grad"], coefficients, settings)}
