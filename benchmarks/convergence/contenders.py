"""The optimizers, and one run of one of them."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from benchmarks.convergence.tasks import TASKS, Task
from clipopt import ClippedSGD, ClippedSSTM, GradientClipper
from clipopt.problems import train

Params = list[Tensor]


class Contender(NamedTuple):
    """An optimizer with what goes around it. ``build`` takes parameters, and ``lr`` if tuned."""

    build: Callable[..., Optimizer]
    guess: Callable[[Task], float] | None  # where the search for lr begins; None for no search
    clipper: Callable[[Params, float], Callable[[], Any]] | None = None
    decays: bool = False


def _sgd(params: Params, **lr: Any) -> Optimizer:
    return torch.optim.SGD(params, momentum=0.9, fused=True, **lr)


def _adamw(params: Params, **lr: Any) -> Optimizer:
    # No task is regularised, and the default decay would hold AdamW away from the optimum.
    return torch.optim.AdamW(params, weight_decay=0.0, fused=True, **lr)


def _schedule_free(params: Params, **lr: Any) -> Optimizer:
    from schedulefree import AdamWScheduleFree

    return AdamWScheduleFree(params, **lr)


def _prodigy(params: Params, **lr: Any) -> Optimizer:
    from prodigyopt import Prodigy

    return Prodigy(params, **lr)


def clip_grad_norm(params: Params, level: float) -> Callable[[], Any]:
    """Return torch's clipping, the only kind here that has a level to tune."""
    return partial(nn.utils.clip_grad_norm_, params, level)


def _autoclip(params: Params, level: float) -> Callable[[], Any]:
    from autoclip.torch import QuantileClip

    return QuantileClip(params).step


def _zclip(params: Params, level: float) -> Callable[[], Any]:
    from zclip import ZClip

    class Model(nn.Module):
        def parameters(self, recurse: bool = True) -> Any:
            return iter(params)

    return partial(ZClip().step, Model())


def _sgd_rate(task: Task) -> float:
    return task.sgd_guess


def _adam_rate(task: Task) -> float:
    return task.adam_guess


CONTENDERS = {
    "ClippedSSTM": Contender(ClippedSSTM, None),
    "ClippedSSTM, precondition": Contender(partial(ClippedSSTM, precondition=True), None),
    "ClippedSSTM, precondition, tensor": Contender(
        partial(ClippedSSTM, precondition=True, clip_mode="tensor"), None
    ),
    "ClippedSGD, momentum, decay": Contender(
        partial(ClippedSGD, momentum=0.9), _sgd_rate, None, True
    ),
    "AdamW, GradientClipper, decay": Contender(
        lambda params, **lr: GradientClipper(_adamw(params, **lr)).optimizer, _adam_rate, None, True
    ),
    **{
        name + ", clip" * clips + ", decay" * decays: Contender(
            build, guess, clip_grad_norm if clips else None, decays
        )
        for name, build, guess in [
            ("SGD, momentum", _sgd, _sgd_rate),
            ("AdamW", _adamw, _adam_rate),
        ]
        for clips in (False, True)
        for decays in (False, True)
    },
    "AdamW, autoclip, decay": Contender(_adamw, _adam_rate, _autoclip, True),
    "AdamW, zclip, decay": Contender(_adamw, _adam_rate, _zclip, True),
    "schedulefree AdamW": Contender(_schedule_free, _adam_rate),
    "prodigy, decay": Contender(_prodigy, lambda task: 1.0, None, True),
}


def run_once(
    task: str, contender: str, lr: float | None, level: float, seed: int, steps: int
) -> float:
    """Return the final score, infinite if the run diverged. ``lr=None`` is the default."""
    torch.manual_seed(seed)
    instance, recipe = TASKS[task].build(seed), CONTENDERS[contender]
    optimizer = recipe.build(instance.params, **({} if lr is None else {"lr": lr}))
    clip = recipe.clipper(instance.params, level) if recipe.clipper else lambda: None
    (group,) = optimizer.param_groups
    first_lr, remaining = group["lr"], iter(range(steps, 0, -1))

    def backward() -> None:
        instance.backward()
        clip()
        if recipe.decays:
            group["lr"] = first_lr * next(remaining) / steps

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # rates that are too high overflow
        (score,) = [instance.score() for _ in train(optimizer, backward, steps)]
    return score if math.isfinite(score) else math.inf
