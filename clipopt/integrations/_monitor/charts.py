"""Writing an interval's tags."""

import math
from collections import deque
from statistics import median
from typing import Any

import torch

from ..._tails import hill_estimate
from .heat_map import HeatMap
from .recorder import Interval
from .spikes import SpikeFinder, describe

TAIL_WINDOW = 2000
HISTOGRAM_BINS = 30
HISTOGRAM_MARGIN = 1e-3
# Drawing takes about half a second, so the heat map is redrawn ever more seldom.
FIRST_DRAWING, DRAWING_GROWTH = 10, 1.5  # intervals


class Charts:
    """The tags of one run."""

    def __init__(self, writer: Any, prefix: str) -> None:
        self._writer, self._prefix = writer, prefix
        self._recent_norms: deque[float] = deque(maxlen=TAIL_WINDOW)
        self._spikes, self._heat_map = SpikeFinder(), HeatMap()
        self._columns = self._columns_drawn = 0

    @property
    def has_undrawn(self) -> bool:
        """Whether the heat map has intervals that its last picture lacks."""
        return self._columns > self._columns_drawn

    def write(self, interval: Interval, batch_size: int | None) -> None:
        """Write an interval's scalars, histogram and spikes."""
        last = interval.steps[-1]
        applied = [step.stats for step in interval.steps if not math.isnan(step.stats.grad_norm)]
        norms = [min(stats.grad_norm, torch.finfo().max) for stats in applied]
        self._recent_norms.extend(norms)
        scalars = {
            "grad_norm": median(norms) if norms else None,
            "grad_norm_max": max(norms, default=None),
            "clip_level": last.stats.clip_level,
            "clipped_share": sum(stats.clipped for stats in applied) / max(len(applied), 1),
            **_of_own_thresholds(interval),
            "effective_lr": last.stats.effective_lr or None,
            "momentum": last.stats.momentum if last.stats.effective_lr else None,
            "clip_widening": last.stats.clip_widening,
            "skipped_steps": last.stats.skipped_steps,
            "stage": last.stats.stage,
            "batch_size": batch_size,
            "tail_index": hill_estimate(torch.tensor(list(self._recent_norms), device="cpu"))[0],
            **{f"lr/group_{i}" if i else "lr": lr for i, lr in enumerate(last.lrs)},
        }
        for name, value in scalars.items():
            if value is not None and math.isfinite(value):
                self._writer.add_scalar(f"{self._prefix}/{name}", value, last.position)
        self._write_histogram(norms, last.position)
        spikes, peaks = self._spikes.find(interval)
        for spike in spikes:
            self._writer.add_text(f"{self._prefix}/spike", describe(spike), spike.step.position)
        if interval.is_named and interval.tensors:
            self._heat_map.add(interval, peaks)
            self._columns += 1
            if self._columns >= max(DRAWING_GROWTH * self._columns_drawn, FIRST_DRAWING):
                self.draw_layers()

    def draw_layers(self) -> None:
        """Write the heat map, if it has changed."""
        if self.has_undrawn:
            self._columns_drawn = self._columns
            figure, step = self._heat_map.figure(), self._heat_map.last_step
            self._writer.add_figure(f"{self._prefix}/layers", figure, step, close=False)

    def _write_histogram(self, norms: list[float], position: int) -> None:
        if logs := [math.log10(norm) for norm in norms if norm > 0]:
            # NumPy cannot cut a range of a few roundings into bins, so give it their edges.
            low, high = min(logs) - HISTOGRAM_MARGIN, max(logs) + HISTOGRAM_MARGIN
            edges = [low + (high - low) * i / HISTOGRAM_BINS for i in range(HISTOGRAM_BINS + 1)]
            values = torch.tensor(logs, dtype=torch.float64, device="cpu")
            tag = f"{self._prefix}/log10_grad_norm"
            self._writer.add_histogram(tag, values, position, bins=edges)


def _of_own_thresholds(interval: Interval) -> dict[str, float]:
    """Return figures that can stand beside the model's norm, where tensors are clipped apart."""
    reports = [
        tensor.report
        for tensor in interval.tensors.values()
        if tensor.has_own_threshold and tensor.report.times_stepped
    ]
    if not reports:
        return {}
    shares = [report.times_clipped / report.times_stepped for report in reports]
    return {
        "clip_level": math.hypot(*(report.last_threshold for report in reports)),
        "clipped_share": sum(shares) / len(shares),
    }
