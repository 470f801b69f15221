"""A step's time and peak memory, beside ``clip_grad_norm_`` with a fused optimizer of torch's."""

import gc
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

import clipopt
from benchmarks.gpu_check.agreement import require_kernels
from benchmarks.speed import matrix_sizes
from benchmarks.speed.contenders import (
    ADAMW,
    MODELS,
    Params,
    Step,
    clipped,
    make_params,
    past_the_start,
)
from benchmarks.speed.matrices import with_matrices
from benchmarks.speed.timing import interleaved
from clipopt._matrix import whitening

LARGEST_COPY = 2**30  # bytes; a longer copy is repeated, so that it needs little memory


SHAPES = {name: shapes for name, (shapes, _) in MODELS.items()} | matrix_sizes.SHAPES


def _ours(build: Callable[[Params], Any], params: Params) -> Step:
    optimizer = build(params)
    optimizer.step()
    require_kernels(optimizer, params[0].device.type)
    return optimizer.step


def _copying(state_tensors: Callable[[int], int], params: Params) -> Step:
    """Copy the bytes that a step moves. It reads a gradient twice, and updates all else."""
    size = params[0].element_size()
    moved = (4 * size + 8 * state_tensors(size)) * sum(param.numel() for param in params)
    repeats = math.ceil(moved / 2 / LARGEST_COPY)
    source, target = params[0].new_zeros(2, moved // 2 // repeats // 16 * 4, dtype=torch.float32)
    return lambda: [target.copy_(source) for _ in range(repeats)]


_ADAMW = "clip + fused AdamW", partial(clipped, ADAMW)
_SGD = "clip + fused SGD", partial(clipped, partial(torch.optim.SGD, fused=True))
# Each baseline with what is timed beside it, and the steps in which all optional work comes once.
FAMILIES: dict[str, tuple[int, dict[Any, dict[str, Callable[[Params], Step]]]]] = {
    "diagonal": (
        16,
        {
            _ADAMW: {
                "AutoSSTM": partial(_ours, lambda p: past_the_start(clipopt.AutoSSTM(p))),
                "a copy of AutoSSTM's bytes": partial(_copying, lambda size: 3),
                "GradientClipper + fused AdamW": partial(
                    _ours, lambda p: clipopt.GradientClipper(ADAMW(p))
                ),
            },
            _SGD: {
                "ClippedSGD": partial(_ours, clipopt.ClippedSGD),
                "a copy of ClippedSGD's bytes": partial(_copying, lambda size: int(size < 4)),
            },
        },
    ),
    "matrix": (whitening.INTERVAL, {_ADAMW: {"AutoSSTM, matrix": partial(_ours, with_matrices)}}),
}


def time_steps(device: str, tiny: bool, model: str, family: str) -> None:
    """Print a row for each step. Only a baseline and one other are in memory at a time."""
    shapes = list(SHAPES[model]()[: 2 if tiny else None])
    (period, rivals), rounds = FAMILIES[family], 1 if tiny or family == "matrix" else 3
    print("| dtype | step | ms | over the baseline | peak bytes a parameter | the baseline's |")
    print("|---|---|---|---|---|---|")
    for dtype in (torch.float32, torch.bfloat16):
        for (baseline, build_baseline), others in rivals.items():
            first, first_peak = _prepare(build_baseline, make_params(shapes, device, dtype), period)
            for name, build in others.items():
                other, peak = _prepare(build, make_params(shapes, device, dtype), period)
                seconds, ratio = interleaved({baseline: first, name: other}, 1, rounds, device)[
                    name
                ]
                del other
                cells = [
                    dtype,
                    name,
                    f"{1000 * seconds / period:.3g}",
                    f"{ratio:.2f} of {baseline}",
                ]
                print("|", " | ".join(map(str, [*cells, f"{peak:.1f}", f"{first_peak:.1f}"])), "|")
            del first


def _prepare(build: Callable[[Params], Step], params: Params, period: int) -> tuple[Step, float]:
    """Return a period of steps, and its peak memory beyond the weights and their gradients."""
    gc.collect()  # an optimizer is in reference cycles
    is_cuda, before = params[0].is_cuda, 0
    if is_cuda:
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
    step = build(params)

    def steps() -> None:
        for _ in range(period):
            step()

    steps()
    peak = torch.cuda.max_memory_allocated() - before if is_cuda else math.nan
    return steps, peak / sum(param.numel() for param in params)
