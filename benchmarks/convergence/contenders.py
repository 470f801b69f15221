"""The optimizers, and one run of one of them."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from benchmarks.convergence.tasks import TASKS
from clipopt import AutoSSTM, ClippedSSTM
from clipopt.problems import train

WARM_UP_SHARE = 0.05
OURS, TUNED, PAPERS = "AutoSSTM", "AdamW", "ClippedSSTM"
UNTUNED = ("schedule-free AdamW", "Prodigy", "Prodigy + schedule-free")

Params = list[Tensor]


class Contender(NamedTuple):
    """``build`` takes the parameters, and ``lr`` unless the default is wanted."""

    build: Callable[..., Optimizer]
    scheduled: bool = False  # with a linear warm-up, and a linear decay to zero


def _adamw(params: Params, **lr: Any) -> Optimizer:
    # No contender decays the weights.
    return torch.optim.AdamW(params, weight_decay=0.0, fused=True, **lr)


def _schedule_free(params: Params, **lr: Any) -> Optimizer:
    from schedulefree import AdamWScheduleFree

    return AdamWScheduleFree(params, **lr)


def _prodigy(params: Params, **lr: Any) -> Optimizer:
    from prodigyopt import Prodigy

    return Prodigy(params, **lr)


def _prodigy_schedule_free(params: Params, **lr: Any) -> Optimizer:
    from prodigyplus import ProdigyPlusScheduleFree

    return ProdigyPlusScheduleFree(params, **lr)


CONTENDERS = {
    OURS: Contender(AutoSSTM),
    TUNED: Contender(_adamw, scheduled=True),
    "schedule-free AdamW": Contender(_schedule_free),
    "Prodigy": Contender(_prodigy, scheduled=True),
    "Prodigy + schedule-free": Contender(_prodigy_schedule_free),
    PAPERS: Contender(lambda params: ClippedSSTM(params, precondition=True, clip_mode="tensor")),
}


def run_once(
    task: str, contender: str, lr: float | None, max_norm: float | None, seed: int, steps: int
) -> float:
    """Return the final score, infinite if the run diverged. ``lr=None`` is the default."""
    torch.manual_seed(seed)
    instance, recipe = TASKS[task].build(seed), CONTENDERS[contender]
    optimizer = recipe.build(instance.params, **({} if lr is None else {"lr": lr}))
    (group,) = optimizer.param_groups
    peak_lr, counter = group["lr"], iter(range(steps))

    def backward() -> None:
        instance.backward()
        if max_norm is not None:
            nn.utils.clip_grad_norm_(instance.params, max_norm)
        if recipe.scheduled:
            step = next(counter)
            group["lr"] = peak_lr * min((step + 1) / (WARM_UP_SHARE * steps), 1 - step / steps)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # rates that are too high overflow
        (score,) = [instance.score() for _ in train(optimizer, backward, steps)]
    return score if math.isfinite(score) else math.inf
