"""The bias that the automatic threshold adds where clipping is known to hurt."""

import numpy as np
import torch
from scipy import special

from benchmarks.harness import Runner, markdown_table
from clipopt import AutoSSTM, ClippedSGD, ClippedSSTM
from clipopt.problems import NoisyQuadratic, train

RUNS = 10
METHODS = ("no clipping", "ClippedSGD", "ClippedSSTM", "AutoSSTM")


def _optimizer(method: str, params: list[torch.Tensor], lr: float) -> torch.optim.Optimizer:
    if method == "AutoSSTM":
        return AutoSSTM(params)
    if method == "ClippedSSTM":
        return ClippedSSTM(params, clip_mode="tensor")
    if method == "no clipping":
        return ClippedSGD(params, lr, clip=None)
    return ClippedSGD(params, lr, clip_mode="tensor")


def run_skewed(method: str, batch_size: int, steps: int) -> float:
    """Estimate the mean of Burr noise in one dimension; return the error in standard deviations."""
    problem = NoisyQuadratic("burr", RUNS, start=torch.zeros(1))
    oracle = problem.oracle(lambda: batch_size)
    run = train(_optimizer(method, problem.params, 0.01), oracle, steps, reports=40)
    return float(np.mean([torch.cat(problem.params).mean().item() for _ in run][20:]))


def run_rare(method: str, batch_size: int, steps: int) -> float:
    """Fit the log-odds of a class of 1%; return the rate that the fit implies, in percent."""
    logits, random = torch.full((RUNS, 1), -3.0, dtype=torch.float64), np.random.default_rng(0)
    params = list(logits.unbind())

    def backward() -> None:
        seen = random.binomial(batch_size, 0.01, (RUNS, 1)) / batch_size
        for param, grad in zip(params, logits.sigmoid() - torch.from_numpy(seen), strict=True):
            param.grad = grad

    run = train(_optimizer(method, params, 0.1), backward, steps, reports=40)
    return 100 * float(np.mean([special.expit(logits.numpy()).mean() for _ in run][20:]))


def report(runner: Runner, quick: bool) -> str:
    """Return the table."""
    steps, rows = 1000 if quick else 10_000, []
    for title, function, sizes in [
        ("Burr noise: error of the mean, in σ", run_skewed, (1, 16, 128)),
        ("a class of 1%: fitted rate, %", run_rare, (1, 16, 128)),
    ]:
        found = runner.map("bias", function, [(m, size, steps) for m in METHODS for size in sizes])
        rows += [
            [title, size, *(f"{found[m, size, steps]:.3f}" for m in METHODS)] for size in sizes
        ]
    return markdown_table(["case", "batch size", *METHODS], rows)
