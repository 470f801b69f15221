"""The rule of `GradientClipper`: clip the gradients in place, and leave the step to another."""

from typing import NamedTuple

from torch import Tensor

from .arithmetic import Arithmetic, Scalar
from .rule import ClipUnit, Columns, Group, Rule, Settings, clipped
from .threshold import AutoThreshold

# An optimizer that divides by the gradients' size loses no speed to tight clipping. It gains from
# gradients of even size, and would long remember the large ones of the first steps.
BEFORE_ADAM = AutoThreshold(first_headroom=1.0, last_headroom=1.0, rises_slowly=True)


class Coefficients(NamedTuple):
    """Those of a `Clip`."""

    bound: Scalar
    divisor: Scalar
    factor: Scalar


class Scale(Rule):
    """``g ← clip(g, λ)``."""

    kernel = "scale"
    first_move = 1.0  # at the clipper's lr of 1, this is the customary max_norm

    def auto_threshold(self, group: Group) -> AutoThreshold | None:
        threshold = super().auto_threshold(group)
        return BEFORE_ADAM if threshold and group["is_adaptive"] else threshold

    def coefficients(
        self, ops: Arithmetic, settings: Settings, unit: ClipUnit
    ) -> tuple[Coefficients, None]:
        return Coefficients(unit.clip.bound, unit.clip.divisor, unit.clip.factor), None

    def update(
        self, old: Columns, coefficients: Coefficients, settings: Settings, out: Columns
    ) -> dict[str, Tensor]:
        return {"grad": clipped(old["grad"], coefficients, settings)}
