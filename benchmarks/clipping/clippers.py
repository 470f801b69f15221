"""The clippers, and one run of AdamW with one of them."""

import math
from collections.abc import Callable
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from benchmarks.clipping.tasks import TASKS
from benchmarks.convergence.contenders import rate_share
from clipopt import GradientClipper
from clipopt.problems import train

OURS, FIXED = "GradientClipper", "clip_grad_norm_(1)"
REPORTS = 25
SPIKE = 1.1  # a score this many times the best before it

Clip = Callable[[], object]


class AdaGC:
    """Each tensor is clipped at 1.04 times the running mean of its clipped norms.

    For 100 steps the whole model is clipped at 1 instead, and each mean is the least norm so far.
    The method and its constants are from arXiv:2502.11034.
    """

    def __init__(self, params: list[Tensor]) -> None:
        self.params, self.steps, self.means = params, 0, [math.inf] * len(params)

    def __call__(self) -> None:
        """Clip the gradients."""
        self.steps += 1
        if self.steps <= 100:
            nn.utils.clip_grad_norm_(self.params, 1.0)
        for i, param in enumerate(self.params):
            assert param.grad is not None
            norm, mean = param.grad.norm().item(), self.means[i]
            if norm == 0:  # a mean of 0 could never rise again
                continue
            if self.steps <= 100 or mean == math.inf:
                self.means[i] = min(mean, norm)
            else:
                param.grad.mul_(min(1.04 * mean / norm, 1))
                self.means[i] = 0.99 * mean + 0.01 * min(norm, 1.04 * mean)


def _zclip(params: list[Tensor], optimizer: Optimizer) -> Clip:
    from zclip.zclip import ZClip

    return partial(ZClip().step, nn.ParameterList(params))


def _ours(params: list[Tensor], optimizer: Optimizer, **options: Any) -> Clip:
    GradientClipper(optimizer, **options)
    return lambda: None


CLIPPERS: dict[str, Callable[[list[Tensor], Optimizer], Clip]] = {
    "none": lambda params, _: lambda: None,
    FIXED: lambda params, _: partial(nn.utils.clip_grad_norm_, params, 1.0),
    "ZClip": _zclip,
    "AdaGC": lambda params, _: AdaGC(params),
    OURS: _ours,
    f"{OURS}, tensor": partial(_ours, clip_mode="tensor"),
}


def run_clipped(task: str, clipper: str, lr: float, seed: int, steps: int) -> list[float]:
    """Return the score before training and at `REPORTS` even pauses; infinite once diverged."""
    torch.manual_seed(seed)
    instance = TASKS[task].build(seed)
    optimizer = torch.optim.AdamW(instance.params, lr, weight_decay=0.0, fused=True)
    clip, counter = CLIPPERS[clipper](instance.params, optimizer), iter(range(steps))

    def backward() -> None:
        instance.backward()
        clip()
        step = next(counter)
        share = 1 - step / steps if TASKS[task].is_hot else rate_share(step, steps)
        optimizer.param_groups[0]["lr"] = lr * share

    scores = [instance.score()]
    scores += [instance.score() for _ in train(optimizer, backward, steps, REPORTS)]
    return [score if math.isfinite(score) else math.inf for score in scores]


def count_spikes(scores: list[float]) -> int:
    """Return how often the score rose from near its best so far to over `SPIKE` times that."""
    bests = accumulate(scores, min)
    is_high = [score > SPIKE * best for score, best in zip(scores, bests, strict=True)]
    return sum(now and not before for before, now in pairwise(is_high))
