"""The paper's theorems as code: from a problem's constants to settings with a guarantee.

Each function takes keywords only, and either ``steps`` or ``accuracy``. The constants are the
theorems' own, and far more cautious than practice needs. Source: Gorbunov, Danilova and
Gasnikov (2020), appendices F and G.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

from torch.optim.optimizer import ParamsT

from . import (
    BatchSizeScheduler,
    ClippedOptimizer,
    ClippedSGD,
    ClippedSSTM,
    ExponentialClip,
    RestartedClippedSGD,
    RestartedClippedSSTM,
    _checks,
    schedules,
)
from ._methods.sstm import paper_step_size

__all__ = [
    "Plan",
    "Setup",
    "plan_restarted_sgd",
    "plan_restarted_sstm",
    "plan_sgd",
    "plan_sstm",
    "plan_strongly_convex_sgd",
]


# A theorem's settings, and the objects that carry them out.

EXACT_COUNT_STEPS = 200_000
QUADRATURE_POINTS = 4096


class Setup(NamedTuple):
    """What `Plan.build` returns. The schedulers follow the optimizer; neither needs a call."""

    optimizer: ClippedOptimizer
    batch_scheduler: BatchSizeScheduler
    clip_scheduler: ExponentialClip | None


@dataclass(frozen=True)
class Plan:
    """Settings under which ``f(result) − f* ≤ bound``, except with ``failure_probability``.

    Attributes:
        method: The optimizer's class.
        lr: Its ``lr``.
        clip: Its first clipping threshold.
        steps: How many steps to take, over all stages.
        bound: The guaranteed ``f − f*``.
        failure_probability: ``β``.
        stages: ``τ``; 1 for a method with no restarts.
        clip_gamma: Each step's threshold over the last one's.
    """

    method: type[ClippedOptimizer]
    lr: float
    clip: float
    steps: int
    bound: float
    failure_probability: float
    _samples: Callable[[int, int], float] = field(repr=False, compare=False)  # of stage and k
    _options: tuple[tuple[str, Any], ...] = field(default=(), repr=False)
    stages: int = 1
    clip_gamma: float = 1.0

    @property
    def restart_every(self) -> int:
        """``N₀``, the length of a stage."""
        return self.steps // self.stages

    def batch_size(self, k: int) -> int:
        """Return ``m_k``, with ``k`` counted over the whole run. Past the end, the last size."""
        return self.schedule()(k)

    def schedule(self, cap: int | None = None) -> schedules.Schedule:
        """Return the batch sizes as a schedule. A ``cap`` below them voids the guarantee."""
        return schedules.capped(self._samples_at, cap)

    @cached_property
    def oracle_calls(self) -> float:
        """The samples drawn in all: exact up to 200,000 steps, and within 0.1% beyond."""
        size, length = self.schedule(), self.restart_every
        try:
            if self.steps <= EXACT_COUNT_STEPS:
                return sum(map(size, range(self.steps)))
            points = min(length, QUADRATURE_POINTS)
            middles = [(2 * i + 1) * length // (2 * points) for i in range(points)]
            starts = range(0, self.steps, length)
            return sum(size(start + k) for start in starts for k in middles) * length // points
        except ValueError:
            return math.inf

    def build(self, params: ParamsT, *, cap: int | None = None, **options: Any) -> Setup:
        """Return the optimizer and its schedulers. ``options`` go to the optimizer."""
        method: Any = self.method
        optimizer = method(params, self.lr, clip=self.clip, **dict(self._options), **options)
        decay = None
        if self.clip_gamma != 1:
            decay = ExponentialClip(optimizer, self.clip_gamma, follow_steps=True)
        return Setup(optimizer, BatchSizeScheduler(optimizer, self.schedule(cap)), decay)

    def __str__(self) -> str:
        decay = f", times {self.clip_gamma:.10g} each step" if self.clip_gamma != 1 else ""
        first, last = (self._shown_size(k) for k in (0, self.steps - 1))
        stages = f" ({self.stages} stages of {self.restart_every:,})" if self.stages > 1 else ""
        return (
            f"{self.method.__name__}: f - f* <= {self.bound:.3g} "
            f"with probability at least {1 - self.failure_probability:.12g}\n"
            f"  steps       {self.steps:,}{stages}\n"
            f"  lr          {self.lr:.3g}\n"
            f"  clip        {self.clip:.3g}{decay}\n"
            f"  batch size  {first if first == last else f'{first} to {last}'}\n"
            f"  samples     {_shown(self.oracle_calls)}"
        )

    def _samples_at(self, k: int) -> float:
        if k < 0:
            _checks.integer("k", k, least=0)
        return self._samples(*divmod(min(k, self.steps - 1), self.restart_every))

    def _shown_size(self, k: int) -> str:
        try:
            return _shown(self.batch_size(k))
        except ValueError:
            return _shown(math.inf)


def _shown(count: float) -> str:
    if count > 1e300:
        return "over 1e300"
    return f"{count:,}" if count < 1e12 else f"{count:.3g}"


# The conditions that the theorems share, and the search for the least number of steps.

MAX_STEPS = 10**40
MAX_STAGES_IN_BUDGET = 64  # each stage halves the gap, and 2^-64 is beyond float64
MAX_STAGES = 500


@dataclass(frozen=True)
class Problem:
    """The constants of every theorem."""

    smoothness: float
    sigma: float
    failure_probability: float

    def __post_init__(self) -> None:
        check_constant("smoothness", self.smoothness)
        if _checks.nonnegative("sigma", self.sigma):
            check_constant("sigma", self.sigma)
        beta = self.failure_probability
        is_probability = _checks.is_real(beta) and 0 < beta < 1
        _checks.require(is_probability, "failure_probability", beta, "in (0, 1)")
        for name, value in vars(self).items():
            object.__setattr__(self, name, float(value))

    def log_term(self, steps: int) -> float:
        """Return ``ℓ = ln(4N/β)``."""
        return math.log(4 * steps) - math.log(self.failure_probability)

    def check_strong(self, strong_convexity: float, initial_gap: float) -> tuple[float, float]:
        """Return ``μ`` and ``r₀``, if they are possible."""
        mu = check_constant("strong_convexity", strong_convexity)
        allowed = f"at most smoothness ({self.smoothness})"
        _checks.require(mu <= self.smoothness, "strong_convexity", mu, allowed)
        return mu, check_constant("initial_gap", initial_gap)

    def choose_steps(self, bound: Callable[[int], float], steps: object, accuracy: object) -> int:
        """Return ``steps``, or the least number for which the bound reaches ``accuracy``."""
        steps, accuracy = _check_goal(steps, accuracy)
        if steps is None:
            return least(lambda n: self.log_term(n) >= 2 and bound(n) <= accuracy)
        allowed = "large enough for ln(4·steps/failure_probability) >= 2"
        _checks.require(self.log_term(steps) >= 2, "steps", steps, allowed)
        return int(steps)

    def choose_stages(
        self, needed: Callable[[int, float], float], gap: float, steps: object, accuracy: object
    ) -> tuple[int, int]:
        """Return ``τ`` and ``N₀``. ``needed(τ, ℓ)`` is the length that a stage must reach."""

        def length(stages: int) -> int:
            def suffices(n: int) -> bool:
                log_term = self.log_term(n * stages)
                return log_term >= 2 and n >= needed(stages, log_term)

            return least(suffices)

        steps, accuracy = _check_goal(steps, accuracy)
        if steps is None:
            stages = least(lambda count: math.ldexp(gap, -count) <= accuracy)
            _checks.require(stages <= MAX_STAGES, "accuracy", accuracy, "above initial_gap/2^500")
            return stages, length(stages)
        _checks.require(steps >= length(1), "steps", steps, f"at least one stage, {length(1):,}")
        stages = 1
        while stages < MAX_STAGES_IN_BUDGET and (stages + 1) * length(stages + 1) <= steps:
            stages += 1
        return stages, steps // stages


def check_constant(name: str, value: object) -> float:
    """Return a constant whose powers the formulas can take without overflow."""
    number = _checks.positive(name, value)
    _checks.require(1e-30 <= number <= 1e30, name, value, "between 1e-30 and 1e30")
    return number


def least(holds: Callable[[int], bool]) -> int:
    """Return the least positive integer for a condition that, once true, stays true."""
    low, high = 0, 1
    while not holds(high):
        if high > MAX_STEPS:
            raise ValueError("the theorem needs over 1e40 steps for this; ask for less accuracy")
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def _check_goal(steps: Any, accuracy: Any) -> tuple[Any, Any]:
    if (steps is None) == (accuracy is None):
        raise ValueError("give exactly one of steps and accuracy")
    if steps is None:
        return None, _checks.positive("accuracy", accuracy)
    is_whole_float = isinstance(steps, float) and steps.is_integer()
    count = _checks.integer("steps", int(steps) if is_whole_float else steps)
    _checks.require(count <= MAX_STEPS, "steps", steps, "at most 1e40")
    return count, None


# The guarantees of clipped-SGD.

SGD_C = math.sqrt(2)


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
        return 80 * problem.smoothness * (SGD_C * radius) ** 2 * problem.log_term(n) / n

    steps = problem.choose_steps(bound, steps, accuracy)
    lr, clip, samples = _sgd_settings(problem, radius, steps, stages=1)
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
    per_log = 320 * SGD_C**2 * problem.smoothness / mu
    stages, length = problem.choose_stages(lambda _, log: per_log * log, gap, steps, accuracy)
    lr, clip, samples = _sgd_settings(problem, math.sqrt(2 * gap / mu), length, stages)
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


def _sgd_settings(
    problem: Problem, radius: float, length: int, stages: int
) -> tuple[float, float, partial[float]]:
    log_term, level = problem.log_term(length * stages), 2 * problem.smoothness * SGD_C * radius
    first = (
        27 * length * problem.sigma**2 / (2 * (SGD_C * radius * problem.smoothness) ** 2 * log_term)
    )
    return 1 / (80 * problem.smoothness * log_term), level, partial(_staged_samples, first)


def _staged_samples(first: float, stage: int, k: int) -> float:
    return math.ldexp(first, stage)


def _growing_samples(first: float, rate: float, stage: int, k: int) -> float:
    return first and first * math.exp(rate * k)


# The guarantees of clipped-SSTM.

SSTM_C = math.sqrt(5)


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
        return 2 * step_parameter(n) * problem.smoothness * (SSTM_C * radius) ** 2 / (n * (n + 3))

    steps = problem.choose_steps(bound, steps, accuracy)
    lr, clip, samples = _sstm_settings(problem, step_parameter(steps), radius, steps, stages=1)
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
        return SSTM_C * math.sqrt(8 * step_parameter(stages, log_term) * problem.smoothness / mu)

    stages, length = problem.choose_stages(needed, gap, steps, accuracy)
    a = step_parameter(stages, problem.log_term(length * stages))
    lr, clip, samples = _sstm_settings(problem, a, math.sqrt(2 * gap / mu), length, stages)
    options = (("restart_every", length), ("stages", stages))
    bound, beta = math.ldexp(gap, -stages), problem.failure_probability
    return Plan(
        RestartedClippedSSTM, lr, clip, length * stages, bound, beta, samples, options, stages
    )


def _least_a(log_term: float) -> float:
    root = math.sqrt(4 * log_term**2 + 2 * log_term)
    return max(1, 16 * log_term / SSTM_C, 36 * (2 * log_term + root) ** 2)


def _sstm_settings(
    problem: Problem, a: float, radius: float, length: int, stages: int
) -> tuple[float, float, partial[float]]:
    log_term, lr = problem.log_term(length * stages), 1 / (a * problem.smoothness)
    scale = max(6000 * log_term, 10368) * problem.sigma**2 * length / (SSTM_C * radius) ** 2
    return lr, SSTM_C * radius / (8 * log_term), partial(_samples, scale, lr)


def _samples(scale: float, lr: float, stage: int, k: int) -> float:
    return math.ldexp(scale * paper_step_size(lr, k) ** 2, stage)
