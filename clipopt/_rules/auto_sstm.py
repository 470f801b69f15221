"""`AutoSSTM`: SSTM's state, update and kernel, with coefficients that need no tuning."""

import math
from typing import Any, ClassVar, NamedTuple

import torch

from .. import _checks
from .._formulas import step_control
from .._formulas.arithmetic import SMALLEST, Arithmetic, Scalar
from .._formulas.automatic import HEADROOM
from .._formulas.clipping import bounded_norm
from .._formulas.widening import CORRUPT_FROM
from . import edits, preconditioner, sstm
from .preconditioner import OUTLIER_RATIO, SECOND_MOMENT
from .rule import Group, Row, Settings, StateSpec

# Tight clipping has the least variance and the most bias, so it suits the start of a run.
FIRST_HEADROOM = 1.5
HEADROOM_RAMP = 5000.0  # steps
# Likewise a short memory of whitened gradients, which follows their changing basis.
FIRST_WHITENED_MEMORY = 50.0  # steps
WHITENED_MEMORY_SHARE = 0.05  # of the steps so far


class Options(NamedTuple):
    """A group's options, besides the clipping."""

    momentum: Scalar
    weight_decay: Scalar
    shrinks: bool
    maximize: bool
    decays: bool = False  # the decay is not added to the gradient


class Scalars(NamedTuple):
    """The numbers in a parameter's state."""

    missed: Scalar = 0.0
    lookahead: Scalar = 0.0
    found_step: Scalar = 0.0  # the step size at lr=1
    found_at_moves: Scalar = 1.0  # this and the next are the history's, when it was set
    found_at_radius: Scalar = 0.0
    mean_grad_sq: Scalar = 0.0  # the sum of the second moments
    noise_sq: Scalar = 0.0  # the mean of (z − y)², if the gradients were only noise
    noise_sq_at_unit_lr: Scalar = 0.0
    is_sparse: Scalar = 0.0  # 1 if the last gradient whose zeros were counted was sparse


class Coefficients(NamedTuple):
    """Those of SSTM's kernel, then those of `Scalars`, of `Stats` and of the whitening."""

    bound: Scalar
    divisor: Scalar
    factor: Scalar
    weight_decay: Scalar
    shrinkage: Scalar
    step_size: Scalar
    weight: Scalar
    lookahead: Scalar
    typical_grad_norm: Scalar
    one_minus_beta2: Scalar
    element_limit: Scalar
    last_weight: Scalar
    last_lookahead: Scalar
    edit_tolerance: Scalar
    found_step: Scalar
    found_at_moves: Scalar
    found_at_radius: Scalar
    mean_grad_sq: Scalar
    noise_sq: Scalar
    noise_sq_at_unit_lr: Scalar
    is_sparse: Scalar
    effective_lr: Scalar
    gradient_share: Scalar


def _check_precondition(name: str, value: Any) -> str:
    return _checks.one_of(name, value, ("diagonal", "matrix"))


class AutoSSTM(sstm.SSTM):
    """``z ← z − lr·s·(g/√v + weight_decay·z)``, with ``g`` clipped and ``s`` from step_control."""

    options: ClassVar = {
        "momentum": _checks.below_one,
        "weight_decay": _checks.nonnegative,
        "precondition": _check_precondition,
        "maximize": _checks.flag,
    }
    state = (sstm.Y, sstm.Z, SECOND_MOMENT)
    Scalars = Scalars
    distance_from = "z"
    lr_is_upper_limit = False
    reports_effective_lr = True

    def read_options(self, group: Group) -> Options:
        weight_decay = float(group["weight_decay"])
        return Options(
            float(group["momentum"]), weight_decay, weight_decay != 0.0, group["maximize"]
        )

    def state_for(self, group: Group, dtype: torch.dtype) -> tuple[StateSpec, ...]:
        return self.state

    def widens(self, group: Group) -> bool:
        return True

    def whitens(self, group: Group) -> bool:
        return _check_precondition("precondition", group["precondition"]) == "matrix"

    def after_whitening(self, coefficients: Coefficients) -> Coefficients:
        units = dict.fromkeys(["divisor", "factor", "typical_grad_norm"], 1.0)
        return coefficients._replace(step_size=coefficients.effective_lr, **units)

    def fixed_threshold(self, ops: Arithmetic, settings: Settings, k: Scalar) -> Scalar:
        return settings.clip

    def headroom(self, ops: Arithmetic, moves: Scalar) -> Scalar:
        return FIRST_HEADROOM + (HEADROOM - FIRST_HEADROOM) * ops.minimum(
            moves / HEADROOM_RAMP, 1.0
        )

    def next_radius(
        self, ops: Arithmetic, radius: Scalar, distance: Scalar, y_norm: Scalar
    ) -> Scalar:
        return ops.maximum(distance, SMALLEST)  # above 0 once it has been measured

    def coefficients(self, ops: Arithmetic, settings: Settings, row: Row) -> Coefficients:
        own, clip, old, history = settings.own, row.clip, row.scalars, row.history
        found_step, found_at_moves = old.found_step, old.found_at_moves
        was_sparse = old.is_sparse > 0.0
        is_sparse = _is_sparse(ops, row, was_sparse)
        is_measured = history.radius != old.found_at_radius
        if is_measured is not False:
            moves = ops.maximum(history.strides, found_at_moves)
            next_step = _next_step_size(ops, row, moves, is_sparse, settings.whitens)
            found_step = ops.where(is_measured, next_step, found_step)
            found_at_moves = ops.where(is_measured, moves, found_at_moves)
        lr = settings.lr * found_step

        norm = bounded_norm(ops, row.norms)
        typical = ops.maximum(row.typical_norm, SMALLEST)
        # Clipped, a corrupt row would still pull its way at every epoch. Fade it out instead.
        trust = ops.minimum(CORRUPT_FROM * typical / ops.maximum(norm, SMALLEST), 1.0)
        is_outlier = (norm * HEADROOM > OUTLIER_RATIO * clip.threshold) & (history.norm_count > 1.0)
        one_minus_beta2 = share = preconditioner.one_minus_beta2(ops, row)
        if settings.whitens:
            memory = ops.maximum(WHITENED_MEMORY_SHARE * row.k, FIRST_WHITENED_MEMORY)
            one_minus_beta2 = ops.where(is_sparse, share, ops.maximum(share, 1.0 / memory))

        weight = sstm.paper_weight(row.k, ops.minimum(old.missed, row.k))
        weight = _hastened(ops, weight, settings.whitens or is_sparse)
        lookahead = ops.maximum(sstm.paper_weight(row.k + 1.0), 1.0 - own.momentum)
        # A row that is seldom used would overshoot with z, to put x where it belongs.
        lookahead = ops.where(is_sparse, 1.0, lookahead)
        grad_sq = (ops.minimum(norm, clip.threshold) * trust / typical) ** 2
        mean_grad_sq = old.mean_grad_sq + share * (grad_sq - old.mean_grad_sq)
        move_sq = found_step**2 * grad_sq / ops.maximum(mean_grad_sq, SMALLEST)
        remaining = (1.0 - weight) ** 2
        relative_rms = row.recent_rms * ops.sqrt(row.norms.numel) / typical
        return Coefficients(
            bound=clip.bound,
            divisor=clip.divisor,
            factor=trust * (-clip.factor if own.maximize else clip.factor),
            weight_decay=0.0,
            shrinkage=ops.minimum(lr * own.weight_decay, 1.0),
            step_size=lr / typical,
            weight=weight,
            lookahead=lookahead,
            typical_grad_norm=typical,
            one_minus_beta2=one_minus_beta2,
            element_limit=ops.where(is_outlier, HEADROOM, math.inf),
            last_weight=_hastened(ops, sstm.last_weight(ops, row), settings.whitens or was_sparse),
            last_lookahead=old.lookahead,
            edit_tolerance=edits.TOLERANCE_IN_STEPS * (weight + lookahead) * lr * relative_rms,
            found_step=found_step,
            found_at_moves=found_at_moves,
            found_at_radius=history.radius,
            mean_grad_sq=mean_grad_sq,
            noise_sq=remaining * (old.noise_sq + settings.lr**2 * move_sq),
            noise_sq_at_unit_lr=remaining * (old.noise_sq_at_unit_lr + move_sq),
            is_sparse=ops.where(is_sparse, 1.0, 0.0),
            effective_lr=lr,
            gradient_share=share,
        )


def _is_sparse(ops: Arithmetic, row: Row, was_sparse: Scalar) -> Scalar:
    is_counted = row.distance_due & (row.norms.nonzeros > 0.0)
    is_sparse = row.norms.nonzeros < step_control.SPARSE_BELOW * row.norms.numel
    return (is_counted & is_sparse) | (ops.not_(is_counted) & was_sparse)


def _hastened(ops: Arithmetic, weight: Scalar, is_fast: Scalar) -> Scalar:
    """Return the weight of two steps, lest y lag behind whitened steps or rows first used late."""
    return ops.where(is_fast, weight * (2.0 - weight), weight)


def _next_step_size(
    ops: Arithmetic, row: Row, moves: Scalar, is_sparse: Scalar, is_whitened: bool
) -> Scalar:
    old, norms, model = row.scalars, row.norms, row.model
    numel = ops.maximum(norms.numel, 1.0)
    of_model = ops.sqrt(model.distance_sq / ops.maximum(model.weight_sum, SMALLEST))
    # Only the rows that are used often can show a drift.
    busy = ops.sqrt(norms.busy_distance_sq / ops.maximum(old.mean_grad_sq, SMALLEST))
    # A tensor that was idle when its travel was measured has only the history's figure.
    travel = step_control.Travel(
        weighted=ops.where(
            is_sparse & row.distance_due, busy, row.history.radius / ops.sqrt(numel)
        ),
        plain=ops.where(row.distance_due, ops.sqrt(norms.plain_distance_sq / numel), 0.0),
        of_model=ops.where(row.distance_due, of_model, math.inf),
        of_noise=ops.sqrt(old.noise_sq),
        recent_lr=ops.sqrt(old.noise_sq / ops.maximum(old.noise_sq_at_unit_lr, SMALLEST)),
    )
    changed = step_control.next_step_size(
        ops, old.found_step, travel, old.found_at_moves, moves, is_sparse, is_whitened
    )
    first = step_control.first_step_size(ops, row.history.result_norm, numel)
    if is_whitened:
        first = first * step_control.head_start(ops, row.freshness, is_sparse)
    changed = ops.where(old.noise_sq > 0.0, changed, old.found_step)
    return ops.where(old.found_step > 0.0, changed, first)
