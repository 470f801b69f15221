"""Batch-size schedules: functions from the step, counted from 0, to a batch size.

Any such function will do wherever a schedule is asked for. The ready ones round up, and each
takes a ``cap`` on the size. A plan from `clipopt.theory` gives its own by ``plan.schedule(cap)``.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from . import _checks

__all__ = ["PerStage", "Schedule", "capped", "constant", "geometric", "per_stage", "polynomial"]

Schedule = Callable[[int], int]


def constant(size: int, *, cap: int | None = None) -> Schedule:
    """Return ``m_k = size``."""
    return polynomial(_checks.integer("size", size), 0, cap=cap)


def polynomial(initial: float, power: float, *, cap: int | None = None) -> Schedule:
    """Return ``m_k = ⌈initial·(k+1)^power⌉``.

    Example:
        >>> list(map(polynomial(2, 2, cap=20), range(4)))
        [2, 8, 18, 20]
    """
    numbers = _checks.positive("initial", initial), _checks.nonnegative("power", power)
    return capped(partial(_power, *numbers), cap)


def geometric(initial: float, factor: float, *, every: int = 1, cap: int | None = None) -> Schedule:
    """Return ``m_k = ⌈initial·factor^⌊k/every⌋⌉``.

    Example:
        >>> list(map(geometric(8, 2, every=2), range(5)))
        [8, 8, 16, 16, 32]
    """
    numbers = _checks.positive("initial", initial), _checks.positive("factor", factor)
    return capped(partial(_growth, *numbers, _checks.integer("every", every)), cap)


def capped(schedule: Callable[[int], float], cap: int | None) -> Schedule:
    """Return the schedule rounded up, at least 1 and at most ``cap``."""
    return partial(_rounded, schedule, None if cap is None else _checks.integer("cap", cap))


@dataclass(frozen=True)
class PerStage:
    """A schedule that starts again with each restart. `per_stage` makes one."""

    schedules: tuple[Schedule, ...]
    restart_every: int | None
    stages: int | None

    def in_stage(self, stage: int, stage_steps: int) -> int:
        """Return the batch size at a step of a stage."""
        return self.schedules[min(stage, len(self.schedules) - 1)](stage_steps)

    def __call__(self, step: int) -> int:
        """Return the batch size at a step of the whole run."""
        if self.restart_every is None:
            raise ValueError(
                "only a BatchSizeScheduler sees restarts; give per_stage its restart_every"
            )
        stage = min(step // self.restart_every, (self.stages or step + 1) - 1)
        return self.in_stage(stage, step - stage * self.restart_every)


def per_stage(
    schedules: Sequence[int | Schedule],
    *,
    restart_every: int | None = None,
    stages: int | None = None,
    cap: int | None = None,
) -> PerStage:
    """Return a schedule with one size, or one schedule, for each stage. The last one repeats.

    A `BatchSizeScheduler` takes the stage from its optimizer. Anything else that calls the schedule
    needs the optimizer's ``restart_every`` and ``stages`` here.

    Example:
        >>> list(map(per_stage([4, polynomial(8, 1)], restart_every=2), range(6)))
        [4, 4, 8, 16, 8, 16]
    """
    is_list = isinstance(schedules, Sequence) and len(schedules) > 0
    _checks.require(is_list, "schedules", schedules, "a list of sizes or schedules")
    each = (capped(size if callable(size) else constant(size), cap) for size in schedules)
    length = None if restart_every is None else _checks.integer("restart_every", restart_every)
    stages = None if stages is None else _checks.integer("stages", stages)
    return PerStage(tuple(each), length, stages)


def _power(initial: float, power: float, step: int) -> float:
    return initial * (step + 1.0) ** power


def _growth(initial: float, factor: float, every: int, step: int) -> float:
    return initial * factor ** (step // every)


def _rounded(schedule: Callable[[int], float], cap: int | None, step: int) -> int:
    try:
        size = schedule(step)
    except OverflowError:
        size = math.inf
    if cap is not None and size >= cap:
        return cap
    if not math.isfinite(size):
        raise ValueError(f"the batch size at step {step} is {size}; give the schedule a cap")
    # 100·1.1 comes out a hair above 110, which must not become 111.
    nearest = round(size)
    return max(1, nearest if math.isclose(size, nearest, rel_tol=1e-14) else math.ceil(size))
