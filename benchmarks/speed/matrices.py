"""The step and the state of the matrix preconditioner, beside Muon's and SOAP's."""

import argparse
import time
from collections import Counter
from typing import Any

import torch
from torch.optim import Optimizer
from torch.utils._pytree import tree_leaves
from tqdm import tqdm

from benchmarks.convergence.contenders import muon_in_float32, soap
from benchmarks.harness import markdown_table
from benchmarks.speed.contenders import MODELS, Params, make_params, past_the_start
from clipopt import AutoSSTM
from clipopt._rules import whitening

LARGE_MODELS = ("GPT-2 small", "ResNet-50")
OUTER = {(50257, 768), (1024, 768), (1000, 2048)}  # embeddings and the output layer


def _matrix(params: Params) -> Optimizer:
    optimizer = past_the_start(AutoSSTM(params, precondition="matrix"))
    for state in optimizer.state.values():
        if whitening.STEPS in state:
            state[whitening.STEPS] = 1000
    return optimizer


def _muon(params: Params) -> Optimizer:
    (param,) = params
    if param.dim() < 2 or param.shape in OUTER:
        return torch.optim.AdamW(params, fused=True)
    return torch.optim.Muon(make_params([whitening.matrix_shape(param.shape)], str(param.device)))


# Each with the steps that hold one decomposition of every side.
CONTENDERS: dict[str, tuple[Any, int]] = {
    "Muon": (_muon, 1),
    "AutoSSTM, matrix": (_matrix, whitening.INTERVAL),
    "SOAP": (soap, 10),
}


def costs_of(contender: str, shape: tuple[int, ...], device: str) -> tuple[float, int]:
    """Return the mean seconds of one tensor's step, and the bytes of its state."""
    build, steps = CONTENDERS[contender]
    optimizer = build(make_params([shape], device))
    # A CPU's own clock leaves out the time that other processes take.
    clock = time.process_time if device == "cpu" else _synchronized_clock
    with muon_in_float32():
        optimizer.step()
        began = clock()
        for _ in range(steps):
            optimizer.step()
    held = tree_leaves(list(optimizer.state.values()))
    return (clock() - began) / steps, sum(it.nbytes for it in held if torch.is_tensor(it))


def _synchronized_clock() -> float:
    torch.accelerator.synchronize()
    return time.perf_counter()


def matrix_costs(options: argparse.Namespace) -> str:
    """Return each contender's costs. A shape is timed once, and counted as often as it occurs."""
    rows = []
    for model in filter(options.models.__contains__, LARGE_MODELS):
        counts = Counter(MODELS[model][0]())
        numel = sum(torch.Size(shape).numel() * count for shape, count in counts.items())
        totals = {name: torch.zeros(2, dtype=torch.float64) for name in CONTENDERS}
        for shape, count in tqdm(counts.items(), model):
            for name, total in totals.items():
                total += count * total.new_tensor(costs_of(name, shape, options.device))
        for name, (seconds, size) in totals.items():
            ratio = seconds / totals["Muon"][0]
            rows.append([model, name, f"{seconds:.1f}", f"{ratio:.2f}", f"{size / numel:.1f}"])
    return markdown_table(["", "", "seconds", "over Muon", "bytes for each parameter"], rows)
