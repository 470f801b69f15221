"""Timing contenders in turns, so that they all see the same machine."""

import time
from collections.abc import Callable
from statistics import median
from typing import Any

import torch

LONG_ENOUGH = 0.3  # seconds; one call that takes this long is a timing by itself


def interleaved(
    steps: dict[str, Callable[[], Any]], repeats: int, rounds: int, device: str = "cpu"
) -> dict[str, tuple[float, float]]:
    """Return each one's median seconds per call, and its median ratio to the first in a round."""
    seconds: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(rounds):
        for name, step in steps.items():
            began = now(device)
            step()
            count = 1 if now(device) - began > LONG_ENOUGH else repeats
            began = now(device)
            for _ in range(count):
                step()
            seconds[name].append((now(device) - began) / count)
    first = next(iter(seconds.values()))
    return {
        name: (median(times), median(a / b for a, b in zip(times, first, strict=True)))
        for name, times in seconds.items()
    }


def now(device: str) -> float:
    """Return the time in seconds, once the device has done all its work."""
    if device != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()
