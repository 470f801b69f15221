"""What the tensors of `AutoSSTM` decide together: the momentum, and the travel to aim for.

Each tensor that a step updates casts `Votes`. The next step turns their sums into a `Consensus`,
which every tensor follows. The delay lets ranks pool their votes between two steps.

reference.py states the whole method, and docs/algorithms.md gives the reasons for its parts.
"""

from typing import Any, NamedTuple

from .arithmetic import SMALLEST, Arithmetic, Scalar

# The momentum rises while the cosine of successive gradients is below both BOUNCE_COSINE and
# COSINE_PER_LOG_SCALE·ln(lookahead_scale). The second bound falls as the momentum rises. Without
# it, a cosine that stays just below the first would drive the momentum to its maximum, where the
# training weights lag too far behind a moving objective, such as an actor's.
BOUNCE_COSINE = -0.15
COSINE_PER_LOG_SCALE = 0.14
MOMENTUM_RATE = 0.05  # at twice this, the momentum itself oscillates on a noiseless fit
# lookahead_scale is at least this, times the square of the recent gradient norm over its long-run
# RMS. So only a fit whose gradients keep falling gets the highest momentum.
STEADY_SCALE = 0.2
STEADY_RISE = 1.01  # at each step; a sudden rise would throw the training weights towards z

# Step sizes change until the travel ratio ρ of step_size.py meets a target. That is TARGET_MARGIN
# times the model's lowest ρ so far, and at least LEAST_TARGET·√lookahead_scale.
TARGET_MARGIN = 1.05
LEAST_TARGET = 0.3

# After SETTLING_STEPS, a ρ of STALE_RATIO times the target is taken to mean that the data has
# changed. The averaged weights then forget their past sooner.
SETTLING_STEPS = 128.0
STALE_RATIO = 5.0
AGREEMENT_MEMORY = 5.0  # steps

# The gradients *drift* while their mean cosine over DRIFT_MEMORY steps is above the first of these,
# and fully from the second. The model is then far from a minimum, or chases one that moves.
DRIFT_COSINES = (0.1, 0.3)
DRIFT_MEMORY = 50.0


class Votes(NamedTuple):
    """Sums over the tensors that the last step updated."""

    cosine_sum: Scalar = 0.0  # of each gradient with the one before
    cosine_count: Scalar = 0.0
    log_ratio_sum: Scalar = 0.0  # this and the next two are weighted by √numel
    log_level_sum: Scalar = 0.0
    log_step_sum: Scalar = 0.0
    vote_weight: Scalar = 0.0
    momentum_sum: Scalar = 0.0  # weighted by numel
    numel_sum: Scalar = 0.0
    init_score_sum: Scalar = 0.0  # weighted by numel


class Consensus(NamedTuple):
    """What every tensor follows in one step."""

    lookahead_scale: Scalar = 1.0  # the momentum in use is 1 − lookahead_scale·(1 − momentum)
    mean_log_ratio: Scalar = 0.0
    mean_log_step: Scalar = 0.0
    lowest_ratio: Scalar = 1.0  # the least exp(mean_log_ratio) so far
    target_ratio: Scalar = TARGET_MARGIN
    agreement: Scalar = 0.0  # the mean cosine of successive gradients, over a few steps
    long_agreement: Scalar = 0.0  # and over many
    init_score: Scalar = 0.0  # above 0 if most weights began random, and below if trained
    window_kept: Scalar = 1.0  # the share of each averaging window that this step keeps


NO_CONSENSUS = Consensus()


def vote(ops: Arithmetic, cosine: Scalar, scalars: Any, numel: Scalar) -> Votes:
    """Return the votes of one updated tensor, from `AutoSSTM`'s new scalars for it."""
    weight = ops.sqrt(numel) * (scalars.ratio_age > 0.0)
    dense_numel = numel * (1.0 - scalars.is_sparse)
    return Votes(
        cosine_sum=cosine,
        cosine_count=ops.where(cosine != 0.0, 1.0, 0.0),
        log_ratio_sum=weight * scalars.log_ratio,
        log_level_sum=weight * ops.log(ops.maximum(scalars.recent_level, SMALLEST)),
        log_step_sum=weight * ops.log(ops.maximum(scalars.found_step, SMALLEST)),
        vote_weight=weight,
        momentum_sum=dense_numel * (1.0 - scalars.lookahead),
        numel_sum=dense_numel,
        init_score_sum=numel * scalars.init_score,
    )


def count_votes(ops: Arithmetic, old: Consensus, votes: Votes, k: Scalar) -> Consensus:
    """Return the consensus of step ``k``, from the last one and the votes cast since."""
    has_cosine = votes.cosine_count > 0.0
    cosine = votes.cosine_sum / ops.maximum(votes.cosine_count, SMALLEST)
    balance = ops.minimum(COSINE_PER_LOG_SCALE * ops.log(old.lookahead_scale), BOUNCE_COSINE)
    scale = old.lookahead_scale * ops.exp(MOMENTUM_RATE * (cosine - balance) * has_cosine)
    has_ratio, weight = votes.vote_weight > 0.0, ops.maximum(votes.vote_weight, SMALLEST)
    least = STEADY_SCALE * ops.exp(2.0 * ops.minimum(votes.log_level_sum / weight, 0.0))
    least = ops.minimum(least, STEADY_RISE * old.lookahead_scale)
    scale = ops.minimum(ops.maximum(scale, ops.maximum(least, 2.0 / (k + 1.0))), 1.0)

    log_ratio = ops.where(has_ratio, votes.log_ratio_sum / weight, old.mean_log_ratio)
    ratio = ops.exp(log_ratio)
    lowest = ops.minimum(old.lowest_ratio, ratio)
    target = ops.maximum(TARGET_MARGIN * lowest, _least_target(ops, scale))

    excess = ratio / (STALE_RATIO * ops.maximum(TARGET_MARGIN * lowest, LEAST_TARGET))
    kept = ops.minimum(ops.maximum(excess, 1.0), 2.0) ** (-1.0 / 16.0)
    return Consensus(
        lookahead_scale=scale,
        agreement=old.agreement + (cosine - old.agreement) / AGREEMENT_MEMORY,
        long_agreement=old.long_agreement + (cosine - old.long_agreement) / DRIFT_MEMORY,
        init_score=votes.init_score_sum,
        mean_log_ratio=log_ratio,
        mean_log_step=ops.where(has_ratio, votes.log_step_sum / weight, old.mean_log_step),
        lowest_ratio=lowest,
        target_ratio=target,
        window_kept=ops.where((lowest < 1.0) & (k > SETTLING_STEPS), kept, 1.0),
    )


def drift(ops: Arithmetic, consensus: Consensus) -> Scalar:
    """Return how far, from 0 to 1, successive gradients have kept pointing the same way."""
    low, high = DRIFT_COSINES
    return ops.minimum(ops.maximum((consensus.long_agreement - low) / (high - low), 0.0), 1.0)


def _least_target(ops: Arithmetic, lookahead_scale: Scalar) -> Scalar:
    """Oscillation lowers ρ. Higher momentum already damps it, so lower the target instead."""
    return LEAST_TARGET * ops.sqrt(lookahead_scale)
