"""The guarantees of clipped-SGD."""

import math
import sys
from functools import partial

from .. import ClippedSGD, RestartedClippedSGD
from ._conditions import Problem, check_constant
from ._plan import Plan

C = math.sqrt(2)


def plan_sgd(
    *,
    smoothness: float,
    sigma: float,
    failure_probability: float,
    radius: float,
    steps: int | None = None,
    accuracy: float | None = None,
) -> Plan:
    """Plan clipped-SGD for a convex problem: ``f(x̄) − f* ≤ 80LC²R₀²ℓ/N``, ``C² = 2``.

    The arguments are those of `plan_sstm`.

    Example:
        >>> plan = plan_sgd(smoothness=1, sigma=1, failure_probability=0.05, radius=1, accuracy=0.1)
        >>> plan.steps, plan.batch_size(0)
        (23087, 10801)
    """
    problem = Problem(smoothness, sigma, failure_probability)
    radius = check_constant("radius", radius)

    def bound(n: int) -> float:
        return 80 * problem.smoothness * (C * radius) ** 2 * problem.log_term(n) / n

    steps = problem.choose_steps(bound, steps, accuracy)
    lr, clip, samples = _settings(problem, radius, steps, stages=1)
    beta, options = problem.failure_probability, (("average", True),)
    return Plan(ClippedSGD, lr, clip, steps, bound(steps), beta, samples, options)


def plan_restarted_sgd(
    *,
    smoothness: float,
    sigma: float,
    failure_probability: float,
    strong_convexity: float,
    initial_gap: float,
    steps: int | None = None,
    accuracy: float | None = None,
) -> Plan:
    """Plan R-clipped-SGD for a strongly convex problem: ``f − f* ≤ r₀/2^τ``.

    The arguments are those of `plan_restarted_sstm`.
    """
    problem = Problem(smoothness, sigma, failure_probability)
    mu, gap = problem.check_strong(strong_convexity, initial_gap)
    per_log = 320 * C**2 * problem.smoothness / mu
    stages, length = problem.choose_stages(lambda _, log: per_log * log, gap, steps, accuracy)
    lr, clip, samples = _settings(problem, math.sqrt(2 * gap / mu), length, stages)
    options = (("restart_every", length), ("stages", stages))
    bound, beta = math.ldexp(gap, -stages), problem.failure_probability
    return Plan(
        RestartedClippedSGD, lr, clip, length * stages, bound, beta, samples, options, stages
    )


def plan_strongly_convex_sgd(
    *,
    smoothness: float,
    sigma: float,
    failure_probability: float,
    strong_convexity: float,
    initial_gap: float,
    steps: int | None = None,
    accuracy: float | None = None,
) -> Plan:
    """Plan clipped-SGD with a falling level: ``f(x^N) − f* ≤ 2(1 − γμ)^N·r₀``.

    It needs no restarts, but about ``L/μ`` times the samples of `plan_restarted_sgd`, whose
    arguments it shares.
    """
    problem = Problem(smoothness, sigma, failure_probability)
    mu, gap = problem.check_strong(strong_convexity, initial_gap)

    def step_size(n: int) -> float:
        return 1 / (81 * problem.smoothness * problem.log_term(n))

    def rate(n: int) -> float:
        return -math.log1p(-step_size(n) * mu)

    def bound(n: int) -> float:
        return max(2 * gap * math.exp(-rate(n) * n), sys.float_info.min)

    steps = problem.choose_steps(bound, steps, accuracy)
    log_term = problem.log_term(steps)
    first = 27 * steps * problem.sigma**2 / (16 * problem.smoothness * gap * log_term)
    return Plan(
        ClippedSGD,
        step_size(steps),
        4 * math.sqrt(problem.smoothness * gap),
        steps,
        bound(steps),
        problem.failure_probability,
        partial(_growing_samples, first, rate(steps)),
        clip_gamma=math.exp(-rate(steps) / 2),
    )


def _settings(
    problem: Problem, radius: float, length: int, stages: int
) -> tuple[float, float, partial[float]]:
    log_term, level = problem.log_term(length * stages), 2 * problem.smoothness * C * radius
    first = 27 * length * problem.sigma**2 / (2 * (C * radius * problem.smoothness) ** 2 * log_term)
    return 1 / (80 * problem.smoothness * log_term), level, partial(_staged_samples, first)


def _staged_samples(first: float, stage: int, k: int) -> float:
    return math.ldexp(first, stage)


def _growing_samples(first: float, rate: float, stage: int, k: int) -> float:
    return first and first * math.exp(rate * k)
