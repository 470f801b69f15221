"""Writing the monitor's tags, and its picture of the layers."""

from __future__ import annotations

import math
from collections import defaultdict, deque
from statistics import median
from typing import TYPE_CHECKING, NamedTuple

import torch

from .. import _checks
from .._tails import hill_estimate
from ._recorder import Interval, SpikeFinder, describe

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch.utils.tensorboard import SummaryWriter

# One picture of every layer over the whole run.

MAX_COLUMNS = 200  # then neighbouring ones are joined
MAX_NAMED_ROWS = 120
INCHES_FOR_A_ROW = 0.16


class Cell(NamedTuple):
    """A layer over an interval."""

    peak: float  # the largest norm of any of its tensors, over that tensor's usual one
    clipped_share: float
    effective_lr: float
    grad_norm: float  # the median
    clip_level: float


# Each field's title, and the range of its colours. Without one, it is logarithmic and fits all.
PANELS = {
    "peak": ("Peak norm ÷ usual norm\n(dark: a spike)", (1.0, 100.0)),
    "clipped_share": ("Share of steps\nthat were clipped", (0.0, 1.0)),
    "effective_lr": ("Step size", None),
    "grad_norm": ("Gradient norm", None),
    "clip_level": ("Clipping threshold", None),
}


class HeatMap:
    """A row for each layer, which is a module's own parameters, and a column for each interval."""

    def __init__(self) -> None:
        self._edges: list[int] = []  # of the columns, on the step axis
        self._columns: list[dict[str, Cell]] = []

    def add(self, interval: Interval, peaks: dict[str, float]) -> None:
        """Add a column."""
        layers = defaultdict(list)
        for name in interval.tensors:
            layers[name.rpartition(".")[0] or name].append(name)
        start = interval.steps[0].position - 1
        while self._edges and self._edges[-1] > start:  # an earlier checkpoint was loaded
            self._edges, self._columns = self._edges[:-1], self._columns[:-1]
        self._edges = [*(self._edges or [start]), interval.steps[-1].position]
        self._columns.append({layer: _cell(interval, peaks, layers[layer]) for layer in layers})
        if len(self._columns) >= MAX_COLUMNS:
            pairs = zip(self._columns[::2], self._columns[1::2], strict=True)
            self._edges, self._columns = self._edges[::2], [_joined(*pair) for pair in pairs]

    @property
    def last_step(self) -> int:
        """The end of the last column."""
        return self._edges[-1]

    def figure(self) -> Figure:
        """Return a matplotlib figure, with the panels that have anything to show."""
        figure_class = _checks.import_extra("matplotlib.figure", "tensorboard").Figure
        layers = list(dict.fromkeys(layer for column in self._columns for layer in column))
        grids = {field: self._grid(layers, field) for field in PANELS}
        grids = {
            field: grid
            for field, grid in grids.items()
            if PANELS[field][1] or any(0 < value < math.inf for row in grid for value in row)
        }
        every = math.ceil(len(layers) / MAX_NAMED_ROWS)
        height = 2.2 + INCHES_FOR_A_ROW * max(len(layers) / every, 6)
        figure = figure_class(figsize=(2.5 + 2.2 * len(grids), height), layout="constrained")
        panels = figure.subplots(1, len(grids), sharey=True)
        for axes, (field, grid) in zip(panels, grids.items(), strict=True):
            title, limits = PANELS[field]
            scale = "linear" if field == "clipped_share" else "log"
            low, high = limits or (None, None)
            rows = [row - 0.5 for row in range(len(layers) + 1)]
            colours = {"cmap": "YlOrRd" if limits else "viridis", "vmin": low, "vmax": high}
            mesh = axes.pcolormesh(self._edges, rows, grid, norm=scale, **colours)
            bar = figure.colorbar(mesh, location="bottom", shrink=0.75)
            ticks = mesh.norm.inverse([0.0, 0.5, 1.0]).tolist()
            bar.set_ticks(ticks, labels=[f"{float(f'{tick:.2g}'):g}" for tick in ticks], fontsize=8)
            bar.minorticks_off()
            axes.set(title=title, xlabel="step")
        names = layers[::every]
        panels[0].set_yticks(range(0, len(layers), every), names, fontsize=9, parse_math=False)
        panels[0].invert_yaxis()
        return figure

    def _grid(self, layers: list[str], field: str) -> list[list[float]]:
        cells = [[column.get(layer) for column in self._columns] for layer in layers]
        return [[getattr(cell, field) if cell else math.nan for cell in row] for row in cells]


def _cell(interval: Interval, peaks: dict[str, float], names: list[str]) -> Cell:
    tensors, peak = [interval.tensors[name] for name in names], max(map(peaks.__getitem__, names))
    reports = [tensor.report for tensor in tensors]
    stepped, numel = sum(r.times_stepped for r in reports), sum(t.numel for t in tensors)
    own_levels = [tensor.report.last_threshold for tensor in tensors if tensor.has_own_threshold]
    return Cell(
        peak=min(peak, 1e30),  # matplotlib leaves an infinite cell blank
        clipped_share=sum(report.times_clipped for report in reports) / max(stepped, 1),
        effective_lr=sum(t.report.last_lr * t.numel for t in tensors) / max(numel, 1),
        grad_norm=math.hypot(*(tensor.norms.nanmedian().item() for tensor in tensors)),
        clip_level=math.hypot(*own_levels),
    )


def _joined(earlier: dict[str, Cell], later: dict[str, Cell]) -> dict[str, Cell]:
    both = {
        layer: cell._replace(
            peak=max(cell.peak, earlier[layer].peak),
            clipped_share=(cell.clipped_share + earlier[layer].clipped_share) / 2,
        )
        for layer, cell in later.items()
        if layer in earlier
    }
    return earlier | later | both


# Writing an interval's tags.

TAIL_WINDOW = 2000
HISTOGRAM_BINS = 30
HISTOGRAM_MARGIN = 1e-3
# Drawing takes about half a second, so the heat map is redrawn ever more seldom.
FIRST_DRAWING, DRAWING_GROWTH = 10, 1.5  # intervals


class Charts:
    """The tags of one run."""

    def __init__(self, writer: SummaryWriter, prefix: str) -> None:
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
