"""`AutoSSTM`: SSTM's state, update and kernel, with coefficients that need no tuning."""

import math
from typing import Any, ClassVar, NamedTuple

import torch

from .. import _checks
from .._formulas import sketch, step_control
from .._formulas.arithmetic import SMALLEST, Arithmetic, Scalar
from .._formulas.automatic import DISTANCE_INTERVAL, HEADROOM
from .._formulas.clipping import bounded_norm
from .._formulas.consensus import Consensus, Votes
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
# After this many clipped steps in a row, each further one keeps this share of the averaging window.
NEW_DATA_STREAK = 6.0
NEW_DATA_KEPT = 0.7


class Options(NamedTuple):
    """A group's options, besides the clipping."""

    momentum: Scalar
    weight_decay: Scalar
    shrinks: bool
    maximize: bool
    decays: bool = False  # the decay is not added to the gradient


class Scalars(NamedTuple):
    """The numbers in a parameter's state. Squares of gradients are over the typical norm's."""

    missed: Scalar = 0.0
    lookahead: Scalar = 0.0
    weight: Scalar = 1.0
    window: Scalar = 0.0  # the number of steps that y averages
    found_step: Scalar = 0.0  # the step size at lr=1
    found_at_moves: Scalar = 0.0  # the number of nonzero gradients when it was set
    found_at_radius: Scalar = 0.0  # `History.radius`, which changes when the travel is measured
    log_ratio: Scalar = 0.0  # of the last measured travel² to `noise_sq`
    ratio_age: Scalar = 0.0  # updates since that measure, or 0 if there has been none
    noise_sq: Scalar = 0.0  # the mean of (z − y)², if the gradients were only noise
    mean_grad_sq: Scalar = 0.0  # the sum of the second moments
    long_norm: Scalar = 0.0  # the RMS of the clipped norm over up to 1,000 steps
    recent_level: Scalar = 1.0  # its RMS over the last few steps, divided by `long_norm`
    is_sparse: Scalar = 0.0  # 1 if the last gradient whose zeros were counted was sparse
    freshness: Scalar = 0.0  # of a whitened matrix's first weights; see spectrum.py
    direction_0: Scalar = 0.0  # the last gradient's sketch, of length 1 or 0
    direction_1: Scalar = 0.0
    direction_2: Scalar = 0.0
    direction_3: Scalar = 0.0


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
    window: Scalar
    found_step: Scalar
    found_at_moves: Scalar
    found_at_radius: Scalar
    log_ratio: Scalar
    ratio_age: Scalar
    noise_sq: Scalar
    mean_grad_sq: Scalar
    long_norm: Scalar
    recent_level: Scalar
    is_sparse: Scalar
    freshness: Scalar
    direction_0: Scalar
    direction_1: Scalar
    direction_2: Scalar
    direction_3: Scalar
    cosine: Scalar  # with the last gradient; 0 if either has no direction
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
    takes_votes = True
    widening_factor = 4.0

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
        own, clip, old, agreed = settings.own, row.clip, row.scalars, row.consensus
        assert agreed is not None
        is_sparse = _is_sparse(ops, row, old.is_sparse > 0.0)
        found = _find_step_size(ops, row, agreed, is_sparse, settings.whitens)

        norm = bounded_norm(ops, row.norms)
        is_nonzero = norm > 0.0
        typical = ops.maximum(row.typical_norm, SMALLEST)
        # Clipped, a corrupt row would still pull its way at every epoch. Fade it out instead.
        trust = ops.minimum(CORRUPT_FROM * typical / ops.maximum(norm, SMALLEST), 1.0)
        is_outlier = norm * HEADROOM > OUTLIER_RATIO * clip.threshold
        one_minus_beta2 = share = preconditioner.one_minus_beta2(ops, row)
        if settings.whitens:
            memory = ops.maximum(WHITENED_MEMORY_SHARE * row.k, FIRST_WHITENED_MEMORY)
            one_minus_beta2 = ops.where(is_sparse, share, ops.maximum(share, 1.0 / memory))
        one_minus_beta2 = one_minus_beta2 * is_nonzero
        clipped_norm = ops.minimum(norm, clip.threshold) * trust
        grad_sq = (clipped_norm / typical) ** 2
        mean_grad_sq = old.mean_grad_sq + one_minus_beta2 * (grad_sq - old.mean_grad_sq)

        long_norm = _running_rms(ops, old.long_norm, clipped_norm, share * is_nonzero)
        level = clipped_norm / ops.maximum(long_norm, SMALLEST)
        recent_share = is_nonzero / step_control.GRADIENT_MEMORY
        level = _running_rms(ops, old.recent_level, level, recent_share)
        scale = typical * ops.sqrt(mean_grad_sq)
        fading = step_control.fading(
            ops, scale, long_norm, row.norms.numel, agreed, settings.whitens
        )
        lr = settings.lr * found.step_size * ops.where(is_sparse, 1.0, fading)

        is_new_data = row.history.norm_streak >= NEW_DATA_STREAK
        window = old.window * agreed.window_kept * ops.where(is_new_data, NEW_DATA_KEPT, 1.0)
        weight = sstm.paper_weight(ops.where(is_nonzero, window, row.k))
        weight = _hastened(ops, weight, settings.whitens or is_sparse)
        least_lookahead = sstm.paper_weight(window + 1.0)
        lookahead = ops.maximum(agreed.lookahead_scale * (1.0 - own.momentum), least_lookahead)
        # A row that is seldom used would overshoot with z, to put x where it belongs.
        lookahead = ops.where(is_sparse, 1.0, lookahead)
        move_sq = lr**2 * grad_sq / ops.maximum(mean_grad_sq, SMALLEST)
        new = sketch.direction(ops, row.norms)
        last = (old.direction_0, old.direction_1, old.direction_2, old.direction_3)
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
            element_limit=ops.where(
                is_outlier & (row.history.norm_count > 1.0), HEADROOM, math.inf
            ),
            last_weight=old.weight,
            last_lookahead=old.lookahead,
            edit_tolerance=edits.TOLERANCE_IN_STEPS * (weight + lookahead) * lr * relative_rms,
            window=window + is_nonzero,
            found_step=found.step_size,
            found_at_moves=found.at_moves,
            found_at_radius=row.history.radius,
            log_ratio=found.log_ratio,
            ratio_age=found.ratio_age,
            noise_sq=(1.0 - weight) ** 2 * (old.noise_sq + move_sq),
            mean_grad_sq=mean_grad_sq,
            long_norm=long_norm,
            recent_level=level,
            is_sparse=ops.where(is_sparse, 1.0, 0.0),
            freshness=ops.where(old.found_step == 0.0, row.freshness, old.freshness),
            direction_0=new[0],
            direction_1=new[1],
            direction_2=new[2],
            direction_3=new[3],
            cosine=new[0] * last[0] + new[1] * last[1] + new[2] * last[2] + new[3] * last[3],
            effective_lr=lr,
            gradient_share=share,
        )

    def vote(self, ops: Arithmetic, coefficients: Coefficients, numel: Scalar) -> Votes:
        weight = ops.sqrt(numel) * (coefficients.ratio_age > 0.0)
        dense_numel = numel * (1.0 - coefficients.is_sparse)
        return Votes(
            cosine_sum=coefficients.cosine,
            cosine_count=ops.where(coefficients.cosine != 0.0, 1.0, 0.0),
            log_ratio_sum=weight * coefficients.log_ratio,
            log_step_sum=weight * ops.log(ops.maximum(coefficients.found_step, SMALLEST)),
            vote_weight=weight,
            momentum_sum=dense_numel * (1.0 - coefficients.lookahead),
            numel_sum=dense_numel,
        )


class _Found(NamedTuple):
    """`Scalars.found_step`, ``found_at_moves``, ``log_ratio`` and ``ratio_age``."""

    step_size: Scalar
    at_moves: Scalar
    log_ratio: Scalar
    ratio_age: Scalar


def _find_step_size(
    ops: Arithmetic, row: Row, agreed: Consensus, is_sparse: Scalar, whitened: bool
) -> _Found:
    """Act on the last step's measure of the travel, and take this step's, if there are any."""
    old, history, numel = row.scalars, row.history, ops.maximum(row.norms.numel, 1.0)
    is_due, is_measured = old.ratio_age == 1.0, history.radius != old.found_at_radius
    next_age = old.ratio_age + (old.ratio_age > 0.0)
    if is_due is False and is_measured is False:  # most steps, where the host knows
        return _Found(old.found_step, old.found_at_moves, old.log_ratio, next_age)

    # Gradients are counted at lr=0 too, and such a pause must not count as time to grow in.
    moves_before = ops.maximum(old.found_at_moves, history.strides - DISTANCE_INTERVAL)
    moves_before = ops.maximum(moves_before, 1.0)
    moves = ops.maximum(history.strides, moves_before)
    seen = step_control.Observation(
        old.log_ratio,
        moves_before,
        moves,
        old.recent_level,
        numel,
        is_sparse,
        whitened,
        old.freshness,
    )
    step_size = step_control.next_step_size(ops, old.found_step, seen, agreed)
    step_size = ops.where(is_due, step_size, old.found_step)
    at_moves = ops.where(is_due, moves, old.found_at_moves)

    is_first = is_measured & (old.found_step == 0.0)
    mean = ops.where(row.distance_due, row.norms.y_sum / numel, 0.0)
    first = step_control.first_step_size(ops, mean, history.result_norm / ops.sqrt(numel))
    # A group may leave lr=0 between two measures. Its mean is then unknown, and may be large.
    first = ops.where(row.distance_due, first, ops.minimum(first, step_control.DEFAULT_STEP))

    # Only the rows in frequent use can show a drift in a sparse tensor.
    busy_sq = row.norms.busy_distance_sq / ops.maximum(old.mean_grad_sq, SMALLEST)
    travel_sq = ops.where(is_sparse & row.distance_due, busy_sq, history.radius**2 / numel)
    log_ratio = step_control.log_travel_ratio(ops, travel_sq, old.noise_sq, moves)
    has_ratio = is_measured & (old.found_step > 0.0) & (old.noise_sq > 0.0)
    return _Found(
        step_size=ops.where(is_first, first, step_size),
        at_moves=ops.where(is_first, 2.0, at_moves),
        log_ratio=ops.where(has_ratio, log_ratio, old.log_ratio),
        ratio_age=ops.where(has_ratio, 1.0, next_age),
    )


def _running_rms(ops: Arithmetic, rms: Scalar, size: Scalar, share: Scalar) -> Scalar:
    """Return ``√((1 − share)·rms² + share·size²)``, without a square that could overflow."""
    unit = ops.maximum(ops.maximum(rms, size), SMALLEST)
    return unit * ops.sqrt((1.0 - share) * (rms / unit) ** 2 + share * (size / unit) ** 2)


def _is_sparse(ops: Arithmetic, row: Row, was_sparse: Scalar) -> Scalar:
    is_counted = row.distance_due & (row.norms.nonzeros > 0.0)
    is_sparse = row.norms.nonzeros < step_control.SPARSE_BELOW * row.norms.numel
    return (is_counted & is_sparse) | (ops.not_(is_counted) & was_sparse)


def _hastened(ops: Arithmetic, weight: Scalar, is_fast: Scalar) -> Scalar:
    """Return the weight of two steps, lest y lag behind whitened steps or rows first used late."""
    return ops.where(is_fast, weight * (2.0 - weight), weight)
