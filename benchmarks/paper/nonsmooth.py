"""HolderSSTM beside the first paper's methods, on an absolute loss, each tuned on one grid."""

from functools import cache
from itertools import product
from typing import Any

import torch
from sklearn.datasets import load_diabetes
from sklearn.linear_model import QuantileRegressor
from torch import Tensor

import clipopt
from benchmarks.harness import Runner, markdown_table, short
from clipopt.problems import train

STEPS, RUNS, BATCH_SIZE, DEGREES_OF_FREEDOM = 3000, 10, 8, 2.1
LRS = [float(f"{digit}e{power}") for power in range(-5, 0) for digit in (1, 3)]
# ClippedSGD's threshold is on the gradient, and that of the others on the move.
SGD_LEVELS, SSTM_LEVELS = (0.1, 0.3, 1.0, 3.0, 10.0), (1e-3, 3e-3, 1e-2, 3e-2, 0.1)
METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "ClippedSGD": ("ClippedSGD", {}),
    "ClippedSGD, average=True": ("ClippedSGD", {"average": True}),
    "ClippedSSTM": ("ClippedSSTM", {}),
    "HolderSSTM, nu=0": ("HolderSSTM", {"nu": 0.0}),
    "HolderSSTM, nu=0, max_history=0.99": ("HolderSSTM", {"nu": 0.0, "max_history": 0.99}),
}


@cache
def _problem() -> tuple[Tensor, Tensor, float]:
    """Return scikit-learn's diabetes data, standardised, and its least mean absolute error."""
    inputs, targets = (
        (part - part.mean(0)) / part.std(0) for part in load_diabetes(return_X_y=True)
    )
    fitted = QuantileRegressor(alpha=0, fit_intercept=False).fit(inputs, targets).predict(inputs)
    return torch.tensor(inputs), torch.tensor(targets), abs(fitted - targets).mean()


def final_gaps(method: str, lr: float, level: float, steps: int, seed: int) -> list[float]:
    """Return the median and the worst ``f − f*`` of the runs."""
    inputs, targets, least = _problem()
    torch.manual_seed(seed)
    weights = torch.zeros(RUNS, inputs.shape[1], dtype=torch.float64)
    params, (name, options) = list(weights), METHODS[method]
    noises = iter(torch.distributions.StudentT(DEGREES_OF_FREEDOM).sample((steps, *weights.shape)))

    def backward() -> None:
        rows = torch.randint(len(inputs), (RUNS, BATCH_SIZE))
        signs = (inputs[rows] @ weights[:, :, None] - targets[rows, None]).sign()
        grads = (signs * inputs[rows]).mean(1) + 0.3 * next(noises)
        for param, grad in zip(params, grads, strict=True):
            param.grad = grad

    optimizer = getattr(clipopt, name)(params, lr, clip=level, clip_mode="tensor", **options)
    for _ in train(optimizer, backward, steps):
        pass
    gaps = (weights @ inputs.T - targets).abs().mean(1) - least
    return [gaps.median().item(), gaps.max().item()]


def report(runner: Runner, quick: bool) -> str:
    """Return each method's best setting, and how that does on fresh runs."""
    steps, lrs = (30, LRS[::5]) if quick else (STEPS, LRS)
    rows = []
    for method, (name, _) in METHODS.items():
        grid = product(lrs, SGD_LEVELS if name == "ClippedSGD" else SSTM_LEVELS)
        found = runner.map(method, final_gaps, [(method, *point, steps, 0) for point in grid])
        best = min(found, key=lambda job: found[job][0])
        (gaps,) = runner.map(method, final_gaps, [(*best[:-1], 1)]).values()
        rows.append([method, f"{best[1]:g}", f"{best[2]:g}", *map(short, gaps)])
    return markdown_table(["", "lr", "clip", "median", "worst"], rows)
