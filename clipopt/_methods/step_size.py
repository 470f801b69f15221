"""The step size ``s`` of `AutoSSTM`, for one tensor, in the units of AdamW's learning rate.

The average ``y`` lags behind ``z``, so ``z − y`` is the tensor's recent *travel*. The *travel
ratio* ``ρ`` is its mean square, divided by that of a random walk with the same step sizes. It is
high when successive steps agree, and low when they cancel. From update ``m`` to update ``n``,
``s ← s·(n/m)^rate``. The rate is positive while ρ is above `target` times a margin, and negative
while ρ is below `target`. A further term pulls ``s`` up towards the mean step size of the model.

reference.py states the whole method, and docs/algorithms.md gives the reasons for its parts.
"""

import math
from typing import NamedTuple

from .arithmetic import SMALLEST, Arithmetic, Scalar
from .rule import ClipUnit, Controller, Observation
from .threshold import DISTANCE_INTERVAL, EARLY_DISTANCE_INTERVAL, HEADROOM

FIRST_SHARE = 3e-3  # of the weights' standard deviation
LEAST_FIRST_STEP = 5e-5  # weights far smaller than any layer's usual ones say little of the scale
DEFAULT_STEP = 1e-3  # for weights that are all equal, and so show no scale
LEAST_SPREAD = 1e-3  # a smaller standard deviation, over the RMS, may be rounding error

RISE = 2.0
FRAGILE_MARGIN = 2.7
MAX_RATE = 1.6  # for a few elements; for more it is 1 + ln √numel
GRADIENT_MEMORY = 5.0  # steps
FIRST_UPDATES = 30.0  # gradients that shrink within these are not taken to be vanishing
FADING_POWER = 1.5
LONG_OVER_TYPICAL = 5.0  # the most, above a norm of 1

# The gradients cannot tell a plateau from a minimum, or progress from a runaway. So the step size
# of a matrix has bounds, as shares of the size of its weights.
RANDOM_FLOOR = 0.05  # of their first standard deviation, until FLOOR_UPDATES; then it falls as 1/√n
FLOOR_UPDATES = 200.0
RANDOM_MOVE = 0.05  # of their RMS: the most that one step may move the training weights
EARLY_CEILING = 3e-3  # the least until FLOOR_UPDATES, so that tiny weights grow; then DEFAULT_STEP
TRAINED_CEILING = 0.02
# A network's biases and gains show no size of their own, so they are held near its mean step size.
OVER_MODEL = 2.0
# The most that a step size may be over an lr in AdamW's units. An average moves more slowly than z.
OVER_RATE = 3.0
OVER_RATE_IF_TRAINED = 1.5  # with no decay, more than this makes a model forget

SPARSE_FALL = 0.3  # offsets the first step of a rarely used row, which is √n times the step size


class Travel(NamedTuple):
    """The controller's numbers for one tensor."""

    found_step: Scalar = 0.0  # s, the step size at lr=1; 0 before the first step
    found_at_moves: Scalar = 0.0  # the number of updates when s last changed
    found_at_radius: Scalar = 0.0  # the last `History.radius`, whose change shows a new measure
    noise_sq: Scalar = 0.0  # the mean of (z − y)² that a random walk would have
    log_ratio: Scalar = 0.0  # ln ρ, at the last measure
    ratio_age: Scalar = 0.0  # updates since that measure, or 0 if there has been none
    long_norm: Scalar = 0.0  # the RMS of the clipped gradient's norm over up to 1,000 steps
    recent_level: Scalar = 1.0  # its RMS over the last few steps, divided by `long_norm`
    first_spread: Scalar = 0.0  # the standard deviation of the weights before their first step
    matrices: Scalar = 0.0  # how many began together with this one; 0 if it is no matrix
    init_score: Scalar = 0.0  # 1 if those weights looked random, −1 if trained, 0 if neither


class TravelController(Controller):
    """Changes a step size until ρ meets consensus.py's target. `History.radius` is ``‖z − y‖``."""

    State = Travel
    distance_from = "z"
    reports_effective_lr = True

    def next_radius(
        self, ops: Arithmetic, radius: Scalar, distance: Scalar, y_norm: Scalar
    ) -> Scalar:
        return ops.maximum(distance, SMALLEST)  # above 0 once it has been measured

    def step_size(self, ops: Arithmetic, state: Travel, seen: Observation) -> tuple[Scalar, Travel]:
        unit, is_first = seen.unit, state.found_step == 0.0
        has_gradient = ops.real(seen.has_gradient)
        share = has_gradient / ops.maximum(unit.history.norm_count, 1.0)
        long_norm = _running_rms(ops, state.long_norm, seen.clipped_norm, share)
        # As the typical norm does, it follows a deep fall down to a norm of 1.
        long_norm = ops.minimum(long_norm, ops.maximum(LONG_OVER_TYPICAL * seen.typical_norm, 1.0))
        level = seen.clipped_norm / ops.maximum(long_norm, SMALLEST)
        level = _running_rms(ops, state.recent_level, level, has_gradient / GRADIENT_MEMORY)
        fading = ops.where(seen.is_sparse, 1.0, _fading(ops, seen, long_norm))
        grad_sq = (seen.clipped_norm / seen.typical_norm) ** 2
        grad_sq = grad_sq / ops.maximum(seen.moment_sum, SMALLEST)  # the mean square of g/√v

        step_size, changed_at, log_ratio, ratio_age = self._adapt(ops, state, seen)
        step_size = ops.maximum(step_size, _least_step_size(ops, state, seen))
        spread = ops.where(is_first & unit.distance_due, _spread(ops, unit), state.first_spread)
        move = self.lookahead(ops, seen) * ops.maximum(fading * ops.sqrt(grad_sq), 1.0)
        step_size = self._anchored(ops, state, seen, step_size, spread, move)
        at_rate = ops.minimum(step_size, _limit_of_rate(ops, seen))
        lr = fading * ops.where(seen.is_rate, at_rate, seen.lr * step_size)
        # The tiny steps between rare events all agree. Count each at the mean square, which is 1.
        has_rare_events = unit.history.rare_norm > HEADROOM * unit.history.typical_norm
        move_sq = lr**2 * ops.where(has_rare_events, has_gradient, grad_sq)
        return lr, Travel(
            found_step=step_size,
            found_at_moves=changed_at,
            found_at_radius=unit.history.radius,
            noise_sq=(1.0 - seen.averaging_weight) ** 2 * (state.noise_sq + move_sq),
            log_ratio=log_ratio,
            ratio_age=ratio_age,
            long_norm=long_norm,
            recent_level=level,
            first_spread=spread,
            matrices=state.matrices,
            init_score=state.init_score,
        )

    def target(self, ops: Arithmetic, seen: Observation) -> Scalar:
        """Return the ρ below which the step size falls."""
        return ops.where(seen.is_sparse, 1.0, seen.unit.consensus.target_ratio)

    def lookahead(self, ops: Arithmetic, seen: Observation) -> Scalar:
        """Return the share of a step of ``z`` that counts as a move of the training weights."""
        return seen.lookahead

    def bounds_unknown(self, state: Travel) -> Scalar:
        """Say whether a matrix has a random one's ceiling, if not even the model can be told."""
        return False

    def is_fragile(self, state: Travel, seen: Observation) -> Scalar:
        """Say whether the step size must be slow to rise: by a wider margin, and with no pull."""
        return False

    def _anchored(
        self,
        ops: Arithmetic,
        state: Travel,
        seen: Observation,
        step_size: Scalar,
        spread: Scalar,
        move: Scalar,
    ) -> Scalar:
        """Return a step size within the bounds that the weights and the user's options set.

        This step moves the training weights by ``move`` step sizes: less at a high momentum, and
        several times more for an outlier.
        """
        unit, num_updates = seen.unit, ops.maximum(seen.num_updates, 1.0)
        # A matrix that is too narrow to tell by is taken to be as most of the model is.
        of_model = state.matrices * unit.consensus.init_score
        score = ops.where(state.init_score == 0.0, of_model, state.init_score) * (spread > 0.0)
        ramp = ops.minimum(num_updates / FIRST_UPDATES, ops.sqrt(FLOOR_UPDATES / num_updates))
        floor = RANDOM_FLOOR * spread * ops.minimum(ramp, 1.0) * (score > 0.0)
        rms = _rms_of_weights(ops, unit)
        least = ops.where(num_updates <= FLOOR_UPDATES, EARLY_CEILING, DEFAULT_STEP)
        of_random = ops.maximum(RANDOM_MOVE * rms / move, least)
        of_trained = ops.maximum(TRAINED_CEILING * rms, LEAST_FIRST_STEP)
        # An older checkpoint gives a matrix only a score. Unless that is random, it is unbounded.
        is_known = (state.init_score == 0.0) | (state.matrices > 0.0)
        is_in_network = (unit.consensus.init_score != 0.0) & is_known
        near_model = ops.maximum(OVER_MODEL * ops.exp(unit.consensus.mean_log_step), DEFAULT_STEP)
        ceiling = ops.where(is_in_network, near_model, math.inf)
        is_layer = (score > 0.0) | (state.init_score > 0.0)
        is_layer = is_layer | (self.bounds_unknown(state) & (spread > 0.0))
        ceiling = ops.where(score < 0.0, of_trained, ops.where(is_layer, of_random, ceiling))
        # A step size above a rate's limit has no effect, so it may not rise past that. One that is
        # already higher stays, or a warm-up's small lr would pull it down.
        unused_from = ops.maximum(state.found_step, _limit_of_rate(ops, seen))
        is_limited = seen.is_rate & (state.found_step > 0.0)
        ceiling = ops.where(is_limited, ops.minimum(ceiling, unused_from), ceiling)
        return ops.minimum(ops.maximum(step_size, floor), ops.minimum(ceiling, seen.max_step_size))

    def _adapt(self, ops: Arithmetic, state: Travel, seen: Observation) -> tuple[Scalar, ...]:
        """Return ``found_step``, ``found_at_moves``, ``log_ratio`` and ``ratio_age``.

        A step that measures the travel only records ρ. The next one changes the step size, since
        by then the votes have given the model's ρ.
        """
        is_due = state.ratio_age == 1.0
        is_measured = seen.unit.history.radius != state.found_at_radius
        next_age = state.ratio_age + (state.ratio_age > 0.0)

        # Gradients are counted at lr=0 too, and such a pause must not count as time to grow in.
        before = ops.maximum(state.found_at_moves, seen.num_updates - DISTANCE_INTERVAL)
        before = ops.maximum(before, 1.0)
        now = ops.maximum(seen.num_updates, before)
        growth = now / before
        changed = state.found_step * growth ** self.rate(ops, state, seen, now, growth)
        step_size = ops.where(is_due, changed, state.found_step)
        changed_at = ops.where(is_due, now, state.found_at_moves)

        is_first = is_measured & (state.found_step == 0.0)
        has_ratio = is_measured & (state.found_step > 0.0) & (state.noise_sq > 0.0)
        first_step_size = _first_step_size(ops, seen.unit)
        return (
            ops.where(is_first, first_step_size, step_size),
            ops.where(is_first, 2.0, changed_at),
            ops.where(has_ratio, _log_travel_ratio(ops, state, seen, now), state.log_ratio),
            ops.where(has_ratio, 1.0, next_age),
        )

    def rate(
        self, ops: Arithmetic, state: Travel, seen: Observation, num_updates: Scalar, growth: Scalar
    ) -> Scalar:
        """Return the power of the number of updates with which the step size changes."""
        consensus = seen.unit.consensus
        excess = ops.exp(state.log_ratio) / self.target(ops, seen)
        is_fragile = self.is_fragile(state, seen)
        margin = _margin(ops, state.recent_level, seen) * ops.where(is_fragile, FRAGILE_MARGIN, 1.0)
        rise = RISE * ops.maximum(ops.sqrt(excess / margin) - 1.0, 0.0)
        rate = rise - _fall(ops, excess) - ops.where(seen.is_sparse, SPARSE_FALL, 0.0)

        # The travel lags, so an unlimited rate overshoots. A small step size may catch up at once.
        limit = _rate_limit(ops, seen.unit.norms.numel)
        is_small = state.found_step < DEFAULT_STEP * num_updates / EARLY_DISTANCE_INTERVAL
        rate = ops.maximum(ops.where(is_small, rate, ops.minimum(rate, limit)), -limit)
        pull = _pull(ops, consensus.mean_log_step, state.found_step, excess)
        pull = pull / ops.maximum(ops.log(growth), 1.0)  # it closes the gap at most
        return rate + ops.where(is_fragile, 0.0, pull)


def _limit_of_rate(ops: Arithmetic, seen: Observation) -> Scalar:
    """Return the highest step size, if ``lr`` is in AdamW's units."""
    is_trained = seen.unit.consensus.init_score < 0.0
    return seen.lr * ops.where(is_trained, OVER_RATE_IF_TRAINED, OVER_RATE)


def _margin(ops: Arithmetic, recent_level: Scalar, seen: Observation) -> Scalar:
    """Return how many times its target ρ must be for the step size to rise.

    Gradients that vanish agree for ever, as a classifier's do once it fits its samples.
    """
    level = ops.maximum(ops.minimum(recent_level, 1.0), SMALLEST)
    shrinkage = level ** (-seen.unit.consensus.lookahead_scale)
    return ops.where(seen.num_updates < FIRST_UPDATES, 1.0, shrinkage)


def _fall(ops: Arithmetic, excess: Scalar) -> Scalar:
    return ops.maximum(1.0 / ops.sqrt(excess) - 1.0, 0.0)


def _rate_limit(ops: Arithmetic, numel: Scalar) -> Scalar:
    """Return the highest rate. The noise in ρ falls as ``1/√numel``."""
    return ops.maximum(1.0 + ops.log(ops.sqrt(ops.maximum(numel, 1.0))), MAX_RATE)


def _pull(ops: Arithmetic, mean_log_step: Scalar, step_size: Scalar, excess: Scalar) -> Scalar:
    """Return the rate that draws a step size up to the model's, as far as ρ allows."""
    gap = mean_log_step - ops.log(ops.maximum(step_size, SMALLEST))
    return ops.minimum(excess, 1.0) * ops.maximum(gap, 0.0)


def _fading(ops: Arithmetic, seen: Observation, long_norm: Scalar) -> Scalar:
    """Return ``clamp(typical·√Σv / long_norm, 1/numel, 1)^(FADING_POWER·lookahead_scale)``.

    The rule divides by the typical norm, so vanishing gradients would otherwise keep a full step,
    and overfit. A high momentum shows a noiseless fit, whose gradients should vanish.
    """
    scale = seen.typical_norm * ops.sqrt(seen.moment_sum)
    share = ops.where(long_norm > 0.0, scale / ops.maximum(long_norm, SMALLEST), 1.0)
    # A few elements cannot overfit, and a slowed scalar lets those that depend on it run away.
    least = 1.0 / ops.maximum(seen.unit.norms.numel, 1.0)
    share = ops.minimum(ops.maximum(share, least), 1.0)
    return share ** (FADING_POWER * seen.unit.consensus.lookahead_scale)


def _first_step_size(ops: Arithmetic, unit: ClipUnit) -> Scalar:
    """Return a step size that is small beside the standard deviation of the weights."""
    rms, spread = _rms_of_weights(ops, unit), _spread(ops, unit)
    usual = ops.maximum(FIRST_SHARE * spread, LEAST_FIRST_STEP)
    without_spread = ops.where(rms > 0.0, ops.minimum(rms, DEFAULT_STEP), DEFAULT_STEP)
    first = ops.where(spread > LEAST_SPREAD * rms, ops.minimum(usual, spread), without_spread)
    # If lr first rises above 0 in a step that measures no distance, the weights' mean is unknown,
    # so `spread` may be far too large.
    return ops.where(unit.distance_due, first, ops.minimum(first, DEFAULT_STEP))


def _least_step_size(ops: Arithmetic, state: Travel, seen: Observation) -> Scalar:
    """Return 0, unless rounding has swallowed the first steps, as it does far from the origin.

    There is then no travel to learn from, so start as if the weights had the least spread.
    """
    has_not_moved = seen.unit.distance_due & (seen.unit.history.radius <= SMALLEST)
    is_stuck = has_not_moved & (state.noise_sq > 0.0) & (seen.num_updates < FIRST_UPDATES)
    return ops.where(is_stuck, FIRST_SHARE * LEAST_SPREAD * _rms_of_weights(ops, seen.unit), 0.0)


def _spread(ops: Arithmetic, unit: ClipUnit) -> Scalar:
    """Return the weights' standard deviation, or their RMS in a step that does not measure it."""
    rms = _rms_of_weights(ops, unit)
    mean = ops.where(unit.distance_due, unit.norms.y_sum / ops.maximum(unit.norms.numel, 1.0), 0.0)
    return ops.sqrt(ops.maximum(rms * rms - mean * mean, 0.0))


def _rms_of_weights(ops: Arithmetic, unit: ClipUnit) -> Scalar:
    return unit.history.result_norm / ops.sqrt(ops.maximum(unit.norms.numel, 1.0))


def _log_travel_ratio(
    ops: Arithmetic, state: Travel, seen: Observation, num_updates: Scalar
) -> Scalar:
    unit = seen.unit
    travel_sq = unit.history.radius**2 / ops.maximum(unit.norms.numel, 1.0)
    # Only the rows in frequent use can show a drift in a sparse tensor.
    busy_sq = unit.norms.busy_distance_sq / ops.maximum(seen.last_moment_sum, SMALLEST)
    travel_sq = ops.where(seen.is_sparse & unit.distance_due, busy_sq, travel_sq)
    ratio = ops.maximum(travel_sq / ops.maximum(state.noise_sq, SMALLEST), SMALLEST)
    return ops.log(ops.minimum(ratio, _ratio_of_straight_line(num_updates)))


def _ratio_of_straight_line(num_updates: Scalar) -> Scalar:
    """Return the most that steps can make ρ. Weight decay over zero gradients would make it any."""
    return num_updates + 1.0


def _running_rms(ops: Arithmetic, rms: Scalar, size: Scalar, share: Scalar) -> Scalar:
    """Return ``√((1 − share)·rms² + share·size²)``, without a square that could overflow."""
    scale = ops.maximum(ops.maximum(rms, size), SMALLEST)
    return scale * ops.sqrt((1.0 - share) * (rms / scale) ** 2 + share * (size / scale) ** 2)
