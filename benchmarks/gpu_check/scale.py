"""Training a GPT of 32 million parameters from scratch: the loss against steps and against time."""

import math
from typing import NamedTuple

import torch
from torch.optim import Optimizer

from benchmarks.convergence.contenders import CONTENDERS, rate_share
from benchmarks.gpu_check.agreement import require_kernels
from benchmarks.gpu_check.gpt import GPT, source_windows
from benchmarks.speed.timing import now
from clipopt.problems import train


class Size(NamedTuple):
    """Of a run."""

    context: int
    width: int
    depth: int
    batch_size: int
    steps: int
    reports: int


FULL = Size(context=256, width=512, depth=10, batch_size=48, steps=800, reports=8)
TINY = Size(context=16, width=32, depth=1, batch_size=8, steps=20, reports=2)
VALIDATION_BATCHES = 8


def pretrain(device: str, tiny: bool, contender: str, lr: float | None) -> None:
    """Print the validation loss now and then. The time leaves out validating and the first step.

    A contender with a peak rate gets a warm-up, a linear decay and ``clip_grad_norm_`` at 1.
    """
    size = TINY if tiny else FULL
    windows = source_windows(size.context, files=8 if tiny else None).to(device)
    held_out = VALIDATION_BATCHES * size.batch_size
    validation, training = windows[:held_out], windows[held_out:]
    model = GPT(size.context, size.width, size.depth).to(device)
    params, optimizer = list(model.parameters()), _build(model, contender, lr)
    epochs = size.steps * size.batch_size / len(training)
    print(f"{sum(param.numel() for param in params):,} parameters, {epochs:.2f} epochs")
    print("| step | seconds | validation loss |\n|---|---|---|")
    step, seconds, began = 0, 0.0, 0.0

    def loss_of(batch: torch.Tensor) -> torch.Tensor:
        with torch.autocast(device, torch.bfloat16):
            return model(batch)["loss"]

    def backward() -> None:
        nonlocal step, began
        began = now(device) if step == 1 else began  # the first step compiles
        rows = torch.arange(size.batch_size, device=device) + step * size.batch_size
        model.zero_grad()
        loss_of(training[rows % len(training)]).backward()
        if lr is not None:
            torch.nn.utils.clip_grad_norm_(params, 1.0)
            optimizer.param_groups[0]["lr"] = lr * rate_share(step, size.steps)
        step += 1

    for done in train(optimizer, backward, size.steps, size.reports):
        seconds += now(device) - began
        with torch.no_grad():
            loss = float(sum(map(loss_of, validation.split(size.batch_size)))) / VALIDATION_BATCHES
        print(f"| {done} | {seconds:.1f} | {loss:.4f} |")
        began = now(device)
    if lr is None:
        require_kernels(optimizer, device)
    if not loss < math.log(256):
        raise AssertionError("the model is no better than a guess")


def _build(model: GPT, contender: str, lr: float | None) -> Optimizer:
    recipe, outer = (
        CONTENDERS[contender],
        [model.tokens.weight, model.places.weight, model.head.weight],
    )
    options = ({} if lr is None else {"lr": lr}) | ({"outer": outer} if recipe.takes_outer else {})
    return recipe.build(list(model.parameters()), **options)
