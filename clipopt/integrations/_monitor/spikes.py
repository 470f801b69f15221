"""Telling a spike from an ordinary step, and which tensors it came from.

A norm is a spike if it is not finite, or if it stands out from both its last 100 steps and its
last 5. The second test keeps a lasting change of level from being reported more than a few times.
"""

import math
from operator import attrgetter
from typing import NamedTuple

import torch
from torch import Tensor

from .recorder import Interval, Step, whole_norms

MEMORY, RECENT, LEAST_HISTORY = 100, 5, 3  # steps
OVER_RECENT = 3.0
# A spike exceeds the median times (upper quartile / median)^SPREADS. For log-normal norms that is
# 5.4 standard deviations. The bounds on this factor are stricter for tensors, which are many.
SPREADS = 8
MODEL_FACTORS, TENSOR_FACTORS = (5.0, 100.0), (20.0, math.inf)
TENSOR_HISTORY = 20  # steps that a tensor needs before it can report a spike by itself

SPIKES_SHOWN = 5  # in an interval
TENSORS_SHOWN = 5
RAISED_FROM = 3.0  # times its usual norm, from which the text counts a tensor as raised


class Spike(NamedTuple):
    """A step, with its norms over their usual ones."""

    step: Step
    ratio: float
    tensors: list[tuple[str, float, float]]  # the name, that ratio and the norm; all, worst first


class SpikeFinder:
    """Remembers the last norms of the model and of each tensor."""

    def __init__(self) -> None:
        self._past: dict[str | None, Tensor] = {}  # the model's are under None

    def find(self, interval: Interval) -> tuple[list[Spike], dict[str, float]]:
        """Return an interval's worst spikes, and each tensor's largest norm over its usual one."""
        names, whole = list(interval.tensors), whole_norms(interval.steps)
        measured = torch.stack([whole, *(tensor.norms for tensor in interval.tensors.values())])
        norms = measured.where(~measured.isnan(), math.inf)  # so that a NaN ranks first
        windows = self._windows([None, *names], norms)
        is_spike = _stands_out(norms[:1], windows[:1], MODEL_FACTORS, LEAST_HISTORY)
        is_spike |= _stands_out(norms[1:], windows[1:], TENSOR_FACTORS, TENSOR_HISTORY)
        spikes = []
        for place in (is_spike | whole.isinf()).nonzero().flatten().tolist():
            ratio, *ratios = _over_usual(norms[:, place], windows[:, place]).tolist()
            rows = zip(names, ratios, measured[1:, place].tolist(), strict=True)
            worst = sorted(rows, key=lambda row: -row[1])
            spikes.append(Spike(interval.steps[place], ratio, worst))
        spikes = sorted(spikes, key=lambda spike: -spike.ratio)[:SPIKES_SHOWN]
        largest, places = norms[1:].max(1)
        peaks = _over_usual(largest, windows[1:][range(len(names)), places]).tolist()
        return sorted(spikes, key=attrgetter("step.position")), dict(zip(names, peaks, strict=True))

    def _windows(self, keys: list[str | None], norms: Tensor) -> Tensor:
        """Return the `MEMORY` norms before each one, with NaN for those that say nothing."""
        unknown = norms.new_full((MEMORY,), math.nan)
        past = torch.stack([self._past.get(key, unknown) for key in keys])
        series = torch.cat([past, norms.where(norms.isfinite() & (norms > 0), math.nan)], 1)
        self._past.update(zip(keys, series[:, -MEMORY:], strict=True))
        return series.unfold(1, MEMORY, 1)[:, :-1]


def describe(spike: Spike) -> str:
    """Return Markdown. Labels and names are in an indented block, which it leaves alone."""
    norm = spike.step.stats.grad_norm
    title = f"The gradient's norm was {norm:.3g}, which is {spike.ratio:.3g} times the usual."
    title = "Skipped: the gradient was not finite." if math.isnan(norm) else title
    lines = [f"label: {label}" for label in spike.step.labels]
    if spike.tensors:
        raised = [ratio > RAISED_FROM for _, ratio, _ in spike.tensors]
        shown = spike.tensors[:TENSORS_SHOWN]
        title += f" Tensors over {RAISED_FROM:g} times their usual: {sum(raised)} of {len(raised)}."
        lines.append(f"{'times its usual':>15}  {'norm':>9}  tensor")
        lines += [f"{ratio:>15.3g}  {size:>9.3g}  {name}" for name, ratio, size in shown]
    block = "\n".join("    " + " ".join(line.splitlines()) for line in lines)
    return f"{title}\n\n{block}"


def _stands_out(norms: Tensor, windows: Tensor, factors: tuple[float, float], least: int) -> Tensor:
    """Say for each step whether any row's norm is a spike."""
    recent = windows[:, :, -RECENT:].nanmedian(2).values
    rows, places = (norms > OVER_RECENT * recent).nonzero(as_tuple=True)
    found = norms.new_zeros(norms.shape[1], dtype=torch.bool)
    if len(rows):
        past = windows[rows, places]
        median, upper = past.nanquantile(past.new_tensor([0.5, 0.75]), 1)
        level = median * (upper / median).pow(SPREADS).clamp(*factors)
        found[places[(norms[rows, places] > level) & (past.isfinite().sum(1) >= least)]] = True
    return found


def _over_usual(norms: Tensor, windows: Tensor) -> Tensor:
    usual = windows.nanmedian(1).values
    return torch.where(usual.isnan() & norms.isfinite(), 1.0, norms / usual.nan_to_num(1.0))
