"""The optimizers, and one run of one of them."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from benchmarks.convergence.tasks import TASKS
from clipopt import AutoSSTM, ClippedSSTM
from clipopt.problems import train

WARM_UP_SHARE = 0.05
OURS, TUNED, PAPERS = "AutoSSTM", "AdamW", "ClippedSSTM"
UNTUNED = ("schedule-free AdamW", "Prodigy", "Prodigy + schedule-free")
MATRIX, MATRIX_PEERS = "AutoSSTM, matrix", ("Muon", "SOAP")

Params = list[Tensor]


class Contender(NamedTuple):
    """``build`` takes the parameters, and ``lr`` unless the default is wanted."""

    build: Callable[..., Optimizer]
    scheduled: bool = False  # with a linear warm-up, and a linear decay to zero
    takes_outer: bool = False  # `Instance.outer`
    decay_unit: float = 1.0  # its weight_decay, for each unit of AdamW's


def _adamw(params: Params, weight_decay: float = 0.0, **lr: Any) -> Optimizer:
    return torch.optim.AdamW(params, weight_decay=weight_decay, fused=True, **lr)


def _schedule_free(params: Params, **options: Any) -> Optimizer:
    from schedulefree import AdamWScheduleFree

    return AdamWScheduleFree(params, **options)


def _prodigy(params: Params, **options: Any) -> Optimizer:
    from prodigyopt import Prodigy

    return Prodigy(params, **options)


def _prodigy_schedule_free(params: Params, **options: Any) -> Optimizer:
    from prodigyplus import ProdigyPlusScheduleFree

    return ProdigyPlusScheduleFree(params, **options)


class MuonWithAdamW(Optimizer):
    """Muon on the hidden matrices and AdamW on the rest, at one rate, as Muon's scaling allows."""

    def __init__(self, params: Params, lr: float, outer: Sequence[Tensor]) -> None:
        super().__init__(params, {"lr": lr})
        hidden = {param: None for param in params if param.dim() == 2 and param not in set(outer)}
        self.parts = (
            torch.optim.Muon(list(hidden), weight_decay=0.0, adjust_lr_fn="match_rms_adamw"),
            _adamw([param for param in params if param not in hidden]),
        )

    def step(self, closure: Any = None) -> Any:
        """Step both."""
        for part in self.parts:
            part.param_groups[0]["lr"] = self.param_groups[0]["lr"]
            with muon_in_float32(part.param_groups[0]["params"][0].device.type):
                part.step()


class Players(Optimizer):
    """An optimizer for each player of a game, stepped and switched together."""

    def __init__(self, parts: Sequence[Optimizer]) -> None:
        self.parts = parts
        self.param_groups = [group for part in parts for group in part.param_groups]

    def step(self, closure: Any = None) -> Any:
        """Step those whose turn it is."""
        for part in self.parts:
            if part.param_groups[0]["params"][0].grad is not None:
                part.step()

    def train(self) -> None:
        """Show the training weights."""
        for part in self.parts:
            getattr(part, "train", bool)()

    def eval(self) -> None:
        """Show the averaged weights."""
        for part in self.parts:
            getattr(part, "eval", bool)()


def muon_in_float32(device: str) -> AbstractContextManager[Any]:
    """On a CPU, keep torch's Muon out of bfloat16, which on many is tens of times slower."""
    return mock.patch.object(Tensor, "bfloat16", Tensor.clone) if device == "cpu" else nullcontext()


def soap(params: Params, **options: Any) -> Optimizer:
    """Return pytorch-optimizer's SOAP, with no decay."""
    from pytorch_optimizer import SOAP

    return SOAP(params, weight_decay=0.0, **options)


CONTENDERS = {
    MATRIX: Contender(partial(AutoSSTM, precondition="matrix")),
    "Muon": Contender(MuonWithAdamW, scheduled=True, takes_outer=True),
    "SOAP": Contender(soap, scheduled=True),
    OURS: Contender(AutoSSTM),
    TUNED: Contender(_adamw, scheduled=True),
    "schedule-free AdamW": Contender(_schedule_free),
    "Prodigy": Contender(_prodigy, scheduled=True),
    "Prodigy + schedule-free": Contender(_prodigy_schedule_free),
    # Its decay is added to the gradient, where 1e-4 is as customary as 0.1 is for AdamW.
    PAPERS: Contender(partial(ClippedSSTM, precondition=True, clip_mode="tensor"), decay_unit=1e-3),
}


def rate_share(step: int, steps: int) -> float:
    """Return a scheduled contender's rate over its peak: a linear warm-up, and a linear decay."""
    return min((step + 1) / (WARM_UP_SHARE * steps), 1 - step / steps)


def run_once(
    task: str, contender: str, lr: float | None, max_norm: float | None, seed: int, steps: int
) -> float:
    """Return the final score, infinite if the run diverged. ``lr=None`` is the default."""
    (score,) = [score() for _, score in run(task, contender, lr, max_norm, seed, steps)]
    return score if math.isfinite(score) else math.inf


def run(
    task: str,
    contender: str,
    lr: float | None,
    max_norm: float | None,
    seed: int,
    steps: int,
    reports: int = 1,
) -> Iterator[tuple[int, Callable[[], float]]]:
    """Train, and now and then yield the steps so far and a function that scores the model."""
    torch.manual_seed(seed)
    instance, recipe = TASKS[task].build(seed), CONTENDERS[contender]
    if lr is None and contender in (OURS, MATRIX):
        lr = TASKS[task].script_lr
    options: dict[str, Any] = {} if lr is None else {"lr": lr}
    if contender == TUNED:
        options["betas"] = (TASKS[task].adam_momentum, 0.999)
    if decay := TASKS[task].weight_decay:
        options["weight_decay"] = decay * recipe.decay_unit
    options |= {"outer": instance.outer} if recipe.takes_outer else {}
    players = instance.players or [instance.params]
    parts = [recipe.build(params, **options) for params in players]
    optimizer = Players(parts) if instance.players else parts[0]
    peak_lr, counter = optimizer.param_groups[0]["lr"], iter(range(steps))

    def backward() -> None:
        instance.backward()
        for params in players if max_norm is not None else ():
            nn.utils.clip_grad_norm_(params, max_norm or math.inf)
        share = rate_share(next(counter), steps)
        for group in optimizer.param_groups if recipe.scheduled else ():
            group["lr"] = peak_lr * share

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # rates that are too high overflow
        for step in train(optimizer, backward, steps, reports):
            instance.refresh(optimizer)
            yield step, instance.score
