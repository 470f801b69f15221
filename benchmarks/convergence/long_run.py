"""Whether the average stalls in float32 once a step's share of it is about a millionth."""

from collections.abc import Callable
from functools import partial

import torch
from torch.optim import Optimizer

from benchmarks.harness import Runner, markdown_table, short
from clipopt import AutoSSTM, ClippedSGD, ClippedSSTM
from clipopt.problems import train

METHODS: dict[str, Callable[..., Optimizer]] = {
    "ClippedSGD, average": partial(ClippedSGD, lr=0.01, average=True),
    "ClippedSSTM": ClippedSSTM,
    "AutoSSTM": AutoSSTM,  # only float64 keeps its state unpacked
}
DTYPES = ("float32", "float64")


def run_long(method: str, dtype: str, steps: int) -> float:
    """Estimate a mean of 1 under noise of deviation 0.01; return the average's RMS error."""
    x, noise = torch.zeros(20, dtype=getattr(torch, dtype)), torch.empty(20)
    optimizer = METHODS[method]([x])
    torch.manual_seed(0)

    def backward() -> None:
        x.grad = x - noise.normal_(1, 0.01)

    (error,) = [(x - 1).square().mean().sqrt().item() for _ in train(optimizer, backward, steps)]
    return error


def report(runner: Runner, quick: bool) -> str:
    """Return the table."""
    steps = 10**4 if quick else 10**6
    found = runner.map(
        "long run", run_long, [(m, dtype, steps) for m in METHODS for dtype in DTYPES]
    )
    rows = [[m, *(short(found[m, dtype, steps]) for dtype in DTYPES)] for m in METHODS]
    return markdown_table([f"error after {steps:,} steps", *DTYPES], rows)
