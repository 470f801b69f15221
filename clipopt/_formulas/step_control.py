"""The step size of `AutoSSTM`, for one tensor, in the units of AdamW's learning rate.

``y`` lags behind ``z``, so ``z − y`` is the tensor's recent travel. The controller compares it
with the travel of a random walk with the same steps. Much further means that the gradients agree,
and the step size grows. Much less far means that ``z`` bounces between the walls of a valley, and
the step size falls. Noise alone changes it little, which is what keeps a pretrained model whole.

docs/autosstm.md gives the reasons for the constants.
"""

import math
from dataclasses import dataclass

from .arithmetic import SMALLEST, Arithmetic, Scalar
from .automatic import MAX_COUNT

FIRST_SHARE = 3e-3  # of the RMS of the weights
FIRST_FROM_ZERO = 1e-3
HEAD_START = 4.0  # a whitened matrix begins this much faster if random, and slower if trained

# Fast growth: to GAIN·drift/n^DRIFT_DECAY, where drift is the travel that noise does not explain.
GAIN = 3.3
WHITENED_GAIN = 2.0  # lower, since no steep direction then bounces and shows a step to be too long
DRIFT_DECAY = 0.6
NOISE_MARGIN = 1.1
MAX_GROWTH = 2.0  # for each measure of the travel
EARLY_GROWTH = 15.0  # the logarithm grows by at most EARLY_GROWTH/n^1.5 + 1/n in step n
PEERS_FROM = 50.0  # after this many steps, a tensor that outruns the model stops growing
PEER_MARGIN = 1.5

# Slow change: as a power of n, which the ratio of travel² to a random walk's chooses.
CONFINED_BELOW = 0.25
FASTEST_RISE = 0.5
NEUTRAL_FALL = 0.1
FASTEST_FALL = 0.55

SPARSE_BELOW = 1 / 8  # the share of a gradient's elements that are not zero


@dataclass(slots=True)
class Travel:
    """Root mean squares over a tensor's elements."""

    weighted: Scalar  # of z − y, each element weighted by the RMS of its gradients
    plain: Scalar  # of z − y
    of_model: Scalar  # as `weighted`, over all tensors
    of_noise: Scalar  # what a random walk would give
    recent_lr: Scalar  # the lr of the steps that made them


def first_step_size(ops: Arithmetic, weight_norm: Scalar, numel: Scalar) -> Scalar:
    """Return a step size that is small beside the weights."""
    relative = FIRST_SHARE * (1.0 + weight_norm) / ops.sqrt(ops.maximum(numel, 1.0))
    return ops.where(weight_norm > 0.0, relative, FIRST_FROM_ZERO)


def head_start(ops: Arithmetic, freshness: Scalar, is_sparse: Scalar) -> Scalar:
    """Return the factor of a whitened matrix's first step size."""
    return ops.where(is_sparse, 1.0, HEAD_START**freshness)


def next_step_size(
    ops: Arithmetic,
    step_size: Scalar,
    travel: Travel,
    moves_before: Scalar,
    moves: Scalar,
    is_sparse: Scalar,
    is_whitened: bool,
) -> Scalar:
    """Return the step size at ``lr=1``, after the moves since it was last set."""
    noise = ops.maximum(travel.of_noise, SMALLEST)
    ratio = ops.maximum(travel.weighted / noise, SMALLEST)
    # An element of a large scale can hide the drift of the others from the weighted travel.
    either_ratio = ops.maximum(travel.plain / noise, ratio)
    fall_if_confined = math.log(CONFINED_BELOW) - 2.0 * ops.log(ratio)
    fall_if_drifting = 2.0 * (math.log(NOISE_MARGIN) - 2.0 * ops.log(either_ratio))
    # A row's first step is √n times the step size, until the second moments begin to forget.
    neutral_fall = ops.where(is_sparse & (moves < MAX_COUNT), FASTEST_FALL, NEUTRAL_FALL)
    fall = ops.maximum(fall_if_confined, ops.minimum(fall_if_drifting, neutral_fall))
    fall = ops.maximum(ops.minimum(fall, FASTEST_FALL), -FASTEST_RISE)

    drift = travel.weighted * ops.sqrt(
        ops.maximum(1.0 - NOISE_MARGIN / ops.maximum(ratio, 1.0) ** 2, 0.0)
    )
    # Some parameters, such as a log-variance, have a gradient that never changes its sign.
    peers = ops.where((moves > PEERS_FROM) & ops.not_(is_sparse), travel.of_model, math.inf)
    drift = ops.minimum(drift, peers)
    fall = ops.where((fall < 0.0) & (travel.weighted > PEER_MARGIN * peers), NEUTRAL_FALL, fall)

    gain = ops.where(is_sparse, GAIN, WHITENED_GAIN) if is_whitened else GAIN
    wanted = gain * drift / ops.maximum(travel.recent_lr, SMALLEST) / moves**DRIFT_DECAY
    exponent = (moves - moves_before) * (EARLY_GROWTH / moves**1.5 + 1.0 / moves)
    allowed = step_size * ops.minimum(ops.exp(exponent), MAX_GROWTH)
    return ops.maximum(step_size * (moves_before / moves) ** fall, ops.minimum(wanted, allowed))
