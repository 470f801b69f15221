"""The rule of `GradientClipper`: clip the gradients in place, and leave the step to another."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from .. import _checks
from .._formulas.arithmetic import Arithmetic, Scalar
from .._interfaces.rule import Check, ClipUnit, Rule, Settings, clipped
from .._interfaces.tensors import Columns


class Coefficients(NamedTuple):
    """Those of a `Clip`."""

    bound: Scalar
    divisor: Scalar
    factor: Scalar


class Scale(Rule):
    """``g ← clip(g, λ)``."""

    options: Mapping[str, Check] = {"debias": _checks.flag}
    kernel = "scale"
    first_move = 1.0  # at the clipper's lr of 1, this is the customary max_norm

    def coefficients(self, ops: Arithmetic, settings: Settings, unit: ClipUnit) -> tuple[Any, Any]:
        return Coefficients(unit.clip.bound, unit.clip.divisor, unit.clip.factor), None

    def update(
        self, old: Columns, coefficients: Coefficients, settings: Settings, out: Columns
    ) -> dict[str, Tensor]:
        return {"grad": clipped(old["grad"], coefficients, settings)}
