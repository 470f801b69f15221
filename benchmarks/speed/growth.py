"""How the time of a step, a save and a load grows with the number of tensors and of groups."""

import argparse
import gc
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

from benchmarks.harness import markdown_table
from benchmarks.speed.contenders import ADAMW, make_params
from clipopt import AutoSSTM, GradientClipper

BUILDERS: dict[str, Callable[[Any], Any]] = {
    "fused AdamW": ADAMW,
    "AutoSSTM": AutoSSTM,
    "AutoSSTM, matrix": partial(AutoSSTM, precondition="matrix"),
    "GradientClipper + AdamW": lambda groups: GradientClipper(ADAMW(groups), clip_mode="tensor"),
}
# Tensors and groups. Each of the last three is ten times the first, in one of them or in both.
SIZES = [(2_000, 50), (20_000, 50), (2_000, 500), (20_000, 500)]
ACTIONS = ("first step", "later step", "with half frozen", "save", "load")


def growth(options: argparse.Namespace) -> str:
    """Return the milliseconds at the first size, and the times at the others over that."""
    rows = []
    for name, build in BUILDERS.items():
        # The least of some rounds, in which the sizes take turns.
        rounds = [[list(_times(build, *size)) for size in SIZES] for _ in range(options.rounds)]
        for action, (first, *others) in zip(ACTIONS, torch.tensor(rounds).amin(0).T, strict=True):
            ratios = (f"{seconds / first:.1f}" for seconds in others)
            rows.append([name, action, f"{1000 * first:.0f} ms", *ratios])
    sizes = (f"{tensors:,} in {groups}" for tensors, groups in SIZES)
    return markdown_table(["", "tensors in groups", *sizes], rows)


def _times(build: Callable[[Any], Any], tensors: int, groups: int) -> Iterator[float]:
    params, size = make_params([(4, 4)] * tensors, "cpu"), tensors // groups
    optimizer = build([{"params": params[i : i + size]} for i in range(0, tensors, size)])
    yield _seconds(optimizer.step)
    yield min(_seconds(optimizer.step) for _ in range(2))
    for param in params[: tensors // 2]:
        param.requires_grad_(False).grad = None
    yield min(_seconds(optimizer.step) for _ in range(3))
    yield _seconds(optimizer.state_dict)
    yield _seconds(partial(optimizer.load_state_dict, optimizer.state_dict()))


def _seconds(action: Callable[[], Any]) -> float:
    gc.disable()  # a full collection walks through all of torch, whichever line sets it off
    began = time.process_time()
    action()
    gc.enable()
    return time.process_time() - began
