"""clipped-SSTM for a Hölder-continuous gradient: SSTM's update, with other coefficients.

The method is from Gorbunov, Danilova, Shibaev, Dvurechensky and Gasnikov, arXiv:2106.05958.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch

from .. import _checks
from . import edits, sstm
from .arithmetic import SMALLEST, Arithmetic, Record, Scalar
from .rule import Check, ClipUnit, Controller, Group, NewTensor, Settings, State, StateSpec
from .threshold import AutoThreshold


class Options(NamedTuple):
    """A group's options, besides the clipping."""

    nu: Scalar
    max_history: Scalar
    weight_decay: Scalar
    decays: bool
    maximize: bool
    shrinks: bool = False


class Scalars(NamedTuple):
    """The numbers in a parameter's state."""

    missed: Scalar = 0.0
    lookahead: Scalar = 0.0
    weight: Scalar = 1.0
    growth_sum: Scalar = 0.0  # A_j without its factor lr/2, so a schedule leaves the average alone


def _unit_interval(name: str, value: Any) -> float:
    _checks.require(_checks.is_real(value) and 0 <= value <= 1, name, value, "a number in [0, 1]")
    return float(value)


def require_fixed_clip(group: Group) -> None:
    """Refuse ``clip="auto"``."""
    clip, allowed = group["clip"], 'a number > 0 or None; ClippedSSTM has "auto"'
    _checks.require(not isinstance(clip, str), "clip", clip, allowed)


def _growth(settings: Settings, j: Scalar) -> Scalar:
    """Return ``α_j`` over ``lr/2``, for the ``j``-th gradient."""
    nu = settings.options.nu
    return j ** (2.0 * nu / (1.0 + nu))


class HolderSSTM(sstm.SSTM):
    """``α_j = (lr/2)·j^(2ν/(1+ν))``, and ``w_j = max(α_j/A_j, 1 − max_history)``."""

    options: Mapping[str, Check] = {
        "nu": _unit_interval,
        "max_history": _unit_interval,
        "weight_decay": _checks.nonnegative,
        "maximize": _checks.flag,
    }
    state = (sstm.Y, sstm.Z)
    Scalars = Scalars
    controller = Controller()

    def read_options(self, group: Group) -> Options:
        nu, max_history, decay = (float(group[name]) for name in Options._fields[:3])
        return Options(nu, max_history, decay, decay != 0.0, bool(group["maximize"]))

    def auto_threshold(self, group: Group) -> AutoThreshold | None:
        require_fixed_clip(group)  # a user may write "auto" into a group at any time
        return None

    def state_for(self, group: Group, dtype: torch.dtype) -> tuple[StateSpec, ...]:
        return self.state

    def first_scalars(self, tensors: Sequence[NewTensor]) -> list[State]:
        return [{} for _ in tensors]

    def fixed_threshold(self, ops: Arithmetic, settings: Settings, k: Scalar) -> Scalar:
        return settings.clip / ops.maximum(settings.lr / 2.0 * _growth(settings, k + 1.0), SMALLEST)

    def coefficients(
        self, ops: Arithmetic, settings: Settings, unit: ClipUnit
    ) -> tuple[sstm.Coefficients, Record]:
        options: Options = settings.options
        old: Scalars = unit.scalars
        clip, j = unit.clip, unit.k + 1.0
        growth, following = _growth(settings, j), _growth(settings, j + 1.0)
        # The α of any missed steps are added to this one's, by the trapezoid rule.
        missed = ops.minimum(old.missed, unit.k)
        added = (missed + 1.0) * (growth + _growth(settings, j - missed)) / 2.0
        growth_sum, least = old.growth_sum + added, 1.0 - options.max_history
        weight = ops.maximum(added / growth_sum, least)
        lookahead = ops.maximum(following / (growth_sum + following), least)
        step_size, sign = settings.lr / 2.0 * growth, ops.where(options.maximize, -1.0, 1.0)
        move = (weight + lookahead) * step_size * unit.recent_rms
        coefficients = sstm.Coefficients(
            bound=clip.bound,
            divisor=clip.divisor,
            factor=sign * clip.factor,
            weight_decay=sign * options.weight_decay,
            shrinkage=0.0,
            step_size=step_size,
            weight=weight,
            lookahead=lookahead,
            typical_grad_norm=1.0,
            one_minus_beta2=0.0,
            element_limit=0.0,
            moment_floor=0.0,
            rounding_step=0.0,
            last_weight=old.weight,
            last_lookahead=old.lookahead,
            edit_tolerance=edits.TOLERANCE_IN_STEPS * move,
            lr_has_effect=True,
        )
        return coefficients, Scalars(0.0, lookahead, weight, growth_sum)
