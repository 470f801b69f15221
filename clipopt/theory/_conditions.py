"""The conditions that the theorems share, and the search for the least number of steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .. import _checks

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

    def choose_steps(self, bound: Callable[[int], float], steps: Any, accuracy: Any) -> int:
        """Return ``steps``, or the least number for which the bound reaches ``accuracy``."""
        steps, accuracy = _check_goal(steps, accuracy)
        if steps is None:
            return least(lambda n: self.log_term(n) >= 2 and bound(n) <= accuracy)
        allowed = "large enough for ln(4·steps/failure_probability) >= 2"
        _checks.require(self.log_term(steps) >= 2, "steps", steps, allowed)
        return int(steps)

    def choose_stages(
        self, needed: Callable[[int, float], float], gap: float, steps: Any, accuracy: Any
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


def check_constant(name: str, value: Any) -> float:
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
