"""Keeping each step's figures on the device, and reading them an interval at a time."""

import math
from collections.abc import Sequence
from itertools import islice
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import ClippedOptimizer, GradientClipper, Stats
from .._backends.host import to_numbers
from .._engine.records import TensorReport
from .._engine.stats import Tracked, copies, norms_nowait, read_reports
from .._methods.arithmetic import Scalar

MAX_LABEL_LENGTH = 500  # characters


class Step(NamedTuple):
    """One step. Until it is read, its values may be tensors on the device."""

    stats: Stats
    lrs: list[Scalar]
    labels: list[Any]

    @property
    def position(self) -> int:
        """On the step axis."""
        return _position(self.stats)


class TensorInterval(NamedTuple):
    """One tensor over an interval."""

    norms: Tensor  # at each step; 0 where it had no gradient
    report: TensorReport  # whose counts are of this interval alone
    has_own_threshold: bool
    numel: int


class Interval(NamedTuple):
    """Some steps, on the host."""

    steps: list[Step]
    tensors: dict[str, TensorInterval]  # those whose norms are known
    is_named: bool  # by the user, and not by their order


class Recorder:
    """The steps of an optimizer since they were last read."""

    def __init__(
        self, clipping: ClippedOptimizer | GradientClipper, model: nn.Module | None
    ) -> None:
        self._clipping, self._model = clipping, model
        self.pending: list[Step] = []
        self._labels: list[Any] = []
        self._tracked: list[Tracked] = []
        self._norms: list[Scalar] = []  # a row for each pending step
        self.begin()

    def begin(self) -> None:
        """Take the totals as they are now for those before the first step."""
        self._before = self._clipping.stats_nowait
        self._counts: dict[Tensor, Any] = {
            tensor.param: copies(list(map(tensor.reported, _COUNTS)))
            for tensor in self._track()
            if tensor.has_report
        }

    def label(self, label: object) -> None:
        """Add a label to the coming step."""
        self._labels.append(label.detach().clone() if isinstance(label, Tensor) else _text(label))

    def record(self) -> None:
        """Keep the step that has just been taken. This is no host sync."""
        stats, labels, self._labels = self._clipping.stats_nowait, self._labels, []
        if not self.pending:
            self._tracked = self._track()
        elif any(tensor.has_report and not tensor.state for tensor in self._tracked):
            fresh = {tensor.param: tensor for tensor in self._track()}  # some may have state by now
            self._tracked = [fresh.get(tensor.param, tensor) for tensor in self._tracked]
        self._norms.append(norms_nowait(self._tracked, stats))
        rates = [group["lr"] for group in self._clipping.param_groups]
        lrs = [lr.clone() if isinstance(lr, Tensor) else lr for lr in rates]
        self.pending.append(Step(stats, lrs, labels))

    def read(self) -> Interval | None:
        """Return the pending steps, if any of them counted, and forget them."""
        pending, rows, self.pending, self._norms = self.pending, self._norms, [], []
        if not pending:
            return None
        before, self._before = self._before, pending[-1].stats
        read = _on_host([before, *(step.stats for step in pending)])
        # A step with lr=0, or with no gradients, is not counted and has nothing new to say.
        kept = [i for i in range(len(pending)) if _position(read[i + 1]) > _position(read[i])]
        if not kept:
            return None
        steps = [
            Step(read[i + 1], list(map(float, pending[i].lrs)), list(map(_text, pending[i].labels)))
            for i in kept
        ]
        norms = torch.stack([_on_cpu(rows[i]) for i in kept], 1)
        reports = read_reports(self._tracked, read[-1])
        tensors = {
            tensor.name: TensorInterval(
                of_tensor.clone(),
                self._since_last_read(tensor, report, read[0]),
                tensor.has_report,
                tensor.param.numel(),
            )
            for tensor, of_tensor, report in zip(self._tracked, norms, reports, strict=True)
            if report.times_stepped or of_tensor.count_nonzero()
        }
        has_names = any("param_names" in group for group in self._clipping.param_groups)
        return Interval(steps, tensors, has_names or self._model is not None)

    def _track(self) -> list[Tracked]:
        tracked = self._clipping._tracked(self._model)
        return [tensor for tensor in tracked if tensor.has_report or self._model is not None]

    def _since_last_read(self, tensor: Tracked, report: TensorReport, first: Stats) -> TensorReport:
        clipped, stepped = float(first.clipped_steps), float(first.steps)
        if tensor.has_report:
            clipped, stepped = map(float, self._counts.get(tensor.param, (0.0, 0.0)))
            self._counts[tensor.param] = report.times_clipped, report.times_stepped
        return report._replace(
            times_clipped=report.times_clipped - clipped,
            times_stepped=report.times_stepped - stepped,
        )


_COUNTS = ("times_clipped", "times_stepped")


def merged(of_ranks: Sequence[Interval | None]) -> Interval:
    """Return the first rank's steps, with all ranks' labels and tensors.

    A tensor that several ranks have gets the largest of their norms.
    """
    first = of_ranks[0]
    assert first is not None
    if len(of_ranks) == 1:
        return first
    labels: dict[int, list[str]] = {step.position: [] for step in first.steps}
    tensors: dict[str, TensorInterval] = {}
    for rank, interval in enumerate(of_ranks):
        # A rank that was flushed by itself has fewer steps than the others.
        places = {step.position: i for i, step in enumerate(interval.steps)} if interval else {}
        if interval is None or not places.keys() >= labels.keys():
            continue
        for position, of_step in labels.items():
            of_step += [f"rank {rank}: {text}" for text in interval.steps[places[position]].labels]
        for name, tensor in interval.tensors.items():
            norms = tensor.norms[[places[position] for position in labels]]
            if name in tensors:
                tensor, norms = tensors[name], norms.maximum(tensors[name].norms)
            tensors[name] = tensor._replace(norms=norms)
    steps = [step._replace(labels=labels[step.position]) for step in first.steps]
    return first._replace(steps=steps, tensors=tensors)


def whole_norms(steps: Sequence[Step]) -> Tensor:
    """Return the model's norm at each step, which is infinite for a skipped one."""
    norms = _on_cpu([step.stats.grad_norm for step in steps])
    return norms.where(~norms.isnan(), math.inf)


def _position(stats: Stats) -> int:
    return stats.steps + stats.skipped_steps


def _text(label: object) -> str:
    text = str(label.tolist() if isinstance(label, Tensor) else label)
    return text if len(text) <= MAX_LABEL_LENGTH else text[:MAX_LABEL_LENGTH] + "…"


def _on_cpu(values: Any) -> Tensor:
    values = values.cpu() if isinstance(values, Tensor) else values
    return torch.as_tensor(values, dtype=torch.float64, device="cpu")


def _on_host(snapshots: list[Stats]) -> list[Stats]:
    """Read the snapshots with one copy from the device for each dtype."""
    numbers = iter(to_numbers([value for stats in snapshots for value in vars(stats).values()]))
    return [Stats(*islice(numbers, len(vars(stats)))) for stats in snapshots]


# Telling a spike from an ordinary step, and which tensors it came from.
#
# A norm is a spike if it is not finite, or if it stands out from both its last 100 steps and its
# last 5. The second test keeps a lasting change of level from being reported more than a few times.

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
