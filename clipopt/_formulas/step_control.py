"""The step size of `AutoSSTM`, for one tensor, in the units of AdamW's learning rate.

``y`` lags behind ``z``, so ``z − y`` is the tensor's recent travel. The travel ratio is its mean
square over that of a random walk with the same steps. Well above 1, the gradients agree. Well
below 1, ``z`` is held in a valley. The step size changes as ``n^rate`` in the number of updates
``n``, and the ratio chooses the rate.

docs/autosstm.md has the whole method, and the reasons for the constants.
"""

from typing import NamedTuple

from .arithmetic import SMALLEST, Arithmetic, Scalar
from .automatic import EARLY_DISTANCE_INTERVAL
from .consensus import TARGET_MARGIN, Consensus

FIRST_SHARE = 3e-3  # of the standard deviation of the weights
DEFAULT_STEP = 1e-3  # for weights that are all equal, and so show no scale
LEAST_SPREAD = 1e-3  # a smaller standard deviation, over the RMS, may be rounding error

RISE = 2.0
FALL = 0.7
MAX_RATE = 1.0
MAX_RATE_PER_LOG_SIZE = 0.6  # more elements give a more reliable ratio
MAX_RATIO_PER_UPDATE = 0.7  # travel in a straight line gives a little less
GRADIENT_MEMORY = 5.0  # steps
FADING_POWER = 1.5  # it is 1 for whitened tensors, whose margin already holds them back

# A step size over e^PULL_DOWN_FROM times the model's is pulled down.
PULL_DOWN_FROM = 1.0
PULL_DOWN = 0.5

SPARSE_BELOW = 1 / 8  # the share of a gradient's elements that are not zero
SPARSE_FALL = 0.3  # offsets the first step of a row, which is √n times the step size
# Whitened travel looks longer than it is, and does not show that a step is too long.
WHITENED_MARGIN = 1.8
CAUTION = 1.5  # the margin is this much wider for trained weights, and narrower for random ones
SLOW_RISE = 0.4  # the most that the rate can be within the margin
FRESH_PULL_UNTIL = 30.0  # updates


class Observation(NamedTuple):
    """What is known of a tensor when its step size changes."""

    log_ratio: Scalar
    updates_before: Scalar  # at the last change
    updates: Scalar
    gradient_level: Scalar  # the recent RMS of the gradient's norm, over its long-run RMS
    numel: Scalar
    is_sparse: Scalar
    is_whitened: bool
    freshness: Scalar  # 1 if it began as random weights, −1 as trained ones, 0 if that is unknown


def first_step_size(ops: Arithmetic, mean: Scalar, rms: Scalar) -> Scalar:
    """Return a step size that is small beside the spread of weights with this mean and RMS."""
    spread = ops.sqrt(ops.maximum(rms * rms - mean * mean, 0.0))
    without_spread = ops.where(rms > 0.0, ops.minimum(rms, DEFAULT_STEP), DEFAULT_STEP)
    return ops.where(spread > LEAST_SPREAD * rms, FIRST_SHARE * spread, without_spread)


def log_travel_ratio(
    ops: Arithmetic, travel_sq: Scalar, walk_sq: Scalar, updates: Scalar
) -> Scalar:
    """Return the logarithm of the travel ratio, from the two mean squares."""
    ratio = ops.maximum(travel_sq / ops.maximum(walk_sq, SMALLEST), SMALLEST)
    return ops.log(ops.minimum(ratio, MAX_RATIO_PER_UPDATE * (updates + 1.0)))


def next_step_size(
    ops: Arithmetic, step_size: Scalar, seen: Observation, agreed: Consensus
) -> Scalar:
    """Return the step size at ``lr=1``, after the updates since it last changed."""
    # The geometric mean of the tensor's ratio and the model's, which is less noisy.
    ratio = ops.exp((seen.log_ratio + agreed.mean_log_ratio) / 2.0)
    excess = ratio / ops.where(seen.is_sparse, 1.0, agreed.target_ratio)
    # Gradients that vanish agree for ever, as a classifier's do once it fits its samples.
    level = ops.maximum(ops.minimum(seen.gradient_level, 1.0), SMALLEST)
    steadiness = level**agreed.lookahead_scale
    rise = _rise(ops, excess * steadiness)
    if seen.is_whitened:
        fast = _rise(ops, excess * steadiness * CAUTION**seen.freshness / WHITENED_MARGIN)
        slow = ops.minimum(_rise(ops, ratio * steadiness / TARGET_MARGIN), SLOW_RISE)
        rise = ops.where(seen.is_sparse, rise, ops.maximum(fast, slow))
    fall = FALL * ops.maximum(1.0 / ops.sqrt(excess) - 1.0, 0.0)
    rate = rise - fall - ops.where(seen.is_sparse, SPARSE_FALL, 0.0)

    # The travel lags, so an unlimited rate overshoots. A small step size may catch up at once.
    limit = MAX_RATE + MAX_RATE_PER_LOG_SIZE * ops.log(seen.numel)
    is_small = step_size < DEFAULT_STEP * seen.updates / EARLY_DISTANCE_INTERVAL
    rate = ops.maximum(ops.where(is_small, rate, ops.minimum(rate, limit)), -limit)

    pull = _pull(ops, step_size, excess, agreed)
    if seen.is_whitened:
        is_starting = (seen.freshness > 0.0) & (seen.updates < FRESH_PULL_UNTIL)
        pull = ops.where(seen.is_sparse | is_starting, pull, 0.0)
    return step_size * (seen.updates / seen.updates_before) ** (rate + pull)


def fading(
    ops: Arithmetic,
    scale: Scalar,
    long_norm: Scalar,
    numel: Scalar,
    agreed: Consensus,
    whitened: bool,
) -> Scalar:
    """Return the factor of a step whose gradient is divided by ``scale``, and not ``long_norm``.

    The scale follows the typical norm, so vanishing gradients would otherwise keep a full step,
    and overfit. A high momentum shows a noiseless fit, whose gradients should vanish.
    """
    share = ops.where(long_norm > 0.0, scale / ops.maximum(long_norm, SMALLEST), 1.0)
    # A few elements cannot overfit, and a slowed scalar lets those that depend on it run away.
    share = ops.minimum(ops.maximum(share, 1.0 / ops.maximum(numel, 1.0)), 1.0)
    return share ** ((1.0 if whitened else FADING_POWER) * agreed.lookahead_scale)


def _rise(ops: Arithmetic, drift: Scalar) -> Scalar:
    return RISE * ops.maximum(ops.sqrt(drift) - 1.0, 0.0)


def _pull(ops: Arithmetic, step_size: Scalar, excess: Scalar, agreed: Consensus) -> Scalar:
    """Return the rate that draws a step size to the model's, as far as the travel allows."""
    gap = agreed.mean_log_step - ops.log(ops.maximum(step_size, SMALLEST))
    up = ops.minimum(excess, 1.0) * ops.maximum(gap, 0.0)
    down = ops.minimum(1.0 / excess, 1.0) * ops.maximum(-gap - PULL_DOWN_FROM, 0.0)
    return up - PULL_DOWN * down
