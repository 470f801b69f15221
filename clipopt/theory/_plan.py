"""A theorem's settings, and the objects that carry them out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from torch.optim.optimizer import ParamsT

from .. import BatchSizeScheduler, ClippedOptimizer, ExponentialClip, _checks, schedules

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
