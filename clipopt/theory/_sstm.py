"""The guarantees of clipped-SSTM."""

import math
from functools import partial
from typing import Literal

from .. import ClippedSSTM, RestartedClippedSSTM, _checks
from .._rules.sstm import paper_step_size
from ._conditions import Problem, check_constant
from ._plan import Plan

C = math.sqrt(5)


def plan_sstm(
    *,
    smoothness: float,
    sigma: float,
    failure_probability: float,
    radius: float,
    steps: int | None = None,
    accuracy: float | None = None,
    batches: Literal["growing", "medium", "constant"] = "growing",
) -> Plan:
    """Plan clipped-SSTM for a convex problem: ``f(y^N) − f* ≤ 2aLC²R₀²/(N(N+3))``, ``C² = 5``.

    Args:
        smoothness: ``L``.
        sigma: ``σ``, where ``σ²`` bounds the variance of one sample's gradient.
        failure_probability: ``β``.
        radius: ``R₀``, or any upper bound on ``‖x⁰ − x*‖``.
        steps: ``N``.
        accuracy: The ``f − f*`` to guarantee, in the fewest steps.
        batches: ``"growing"`` needs the fewest steps and the largest batches. ``"medium"`` and
            ``"constant"`` raise ``a``; with the last, batches never exceed about 300.

    Example:
        >>> problem = {"smoothness": 1, "sigma": 0.1, "radius": 1}
        >>> print(plan_sstm(**problem, failure_probability=0.05, accuracy=0.01))
        ClippedSSTM: f - f* <= 0.01 with probability at least 0.95
          steps       10,442
          lr          9.17e-06
          clip        0.0205
          batch size  1 to 3,918
          samples     13,642,977
    """
    problem = Problem(smoothness, sigma, failure_probability)
    radius = check_constant("radius", radius)
    _checks.one_of("batches", batches, ("growing", "medium", "constant"))

    def step_parameter(n: int) -> float:
        log_term = problem.log_term(n)
        constant = problem.sigma * n**1.5 * math.sqrt(log_term) / (problem.smoothness * radius)
        wanted = {"growing": 0.0, "medium": n * log_term, "constant": constant}
        return max(_least_a(log_term), wanted[batches])

    def bound(n: int) -> float:
        return 2 * step_parameter(n) * problem.smoothness * (C * radius) ** 2 / (n * (n + 3))

    steps = problem.choose_steps(bound, steps, accuracy)
    lr, clip, samples = _settings(problem, step_parameter(steps), radius, steps, stages=1)
    return Plan(ClippedSSTM, lr, clip, steps, bound(steps), problem.failure_probability, samples)


def plan_restarted_sstm(
    *,
    smoothness: float,
    sigma: float,
    failure_probability: float,
    strong_convexity: float,
    initial_gap: float,
    steps: int | None = None,
    accuracy: float | None = None,
    batches: Literal["growing", "constant"] = "growing",
) -> Plan:
    """Plan R-clipped-SSTM for a strongly convex problem: ``f − f* ≤ r₀/2^τ``.

    Args:
        strong_convexity: ``μ``.
        initial_gap: ``r₀``, or any upper bound on ``f(x⁰) − f*``.
        steps: A budget, which is split into as many equal stages as it allows, up to 64.
        batches: ``"constant"`` raises ``a`` to ``σ⁴ℓ²/(Lμε²)``, so that batches stay bounded.

    The other arguments are those of `plan_sstm`.
    """
    problem = Problem(smoothness, sigma, failure_probability)
    mu, gap = problem.check_strong(strong_convexity, initial_gap)
    _checks.one_of("batches", batches, ("growing", "constant"))

    def step_parameter(stages: int, log_term: float) -> float:
        noise = (
            problem.sigma**2 * log_term / math.ldexp(gap, -stages) if batches == "constant" else 0
        )
        return max(_least_a(log_term), noise * noise / (problem.smoothness * mu))

    def needed(stages: int, log_term: float) -> float:
        return C * math.sqrt(8 * step_parameter(stages, log_term) * problem.smoothness / mu)

    stages, length = problem.choose_stages(needed, gap, steps, accuracy)
    a = step_parameter(stages, problem.log_term(length * stages))
    lr, clip, samples = _settings(problem, a, math.sqrt(2 * gap / mu), length, stages)
    options = (("restart_every", length), ("stages", stages))
    bound, beta = math.ldexp(gap, -stages), problem.failure_probability
    return Plan(
        RestartedClippedSSTM, lr, clip, length * stages, bound, beta, samples, options, stages
    )


def _least_a(log_term: float) -> float:
    root = math.sqrt(4 * log_term**2 + 2 * log_term)
    return max(1, 16 * log_term / C, 36 * (2 * log_term + root) ** 2)


def _settings(
    problem: Problem, a: float, radius: float, length: int, stages: int
) -> tuple[float, float, partial[float]]:
    log_term, lr = problem.log_term(length * stages), 1 / (a * problem.smoothness)
    scale = max(6000 * log_term, 10368) * problem.sigma**2 * length / (C * radius) ** 2
    return lr, C * radius / (8 * log_term), partial(_samples, scale, lr)


def _samples(scale: float, lr: float, stage: int, k: int) -> float:
    return math.ldexp(scale * paper_step_size(lr, k) ** 2, stage)
