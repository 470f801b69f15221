"""Keeping each step's figures on the device, and reading them an interval at a time."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ... import ClippedOptimizer, GradientClipper, Stats
from ..._backends.host import to_numbers
from ..._state.records import TensorReport
from ..._state.stats import Tracked, copies, norms_nowait, read_reports

MAX_LABEL_LENGTH = 500  # characters


class Step(NamedTuple):
    """One step. Until it is read, its values may be tensors on the device."""

    stats: Stats
    lrs: list[Any]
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
        self._norms: list[Any] = []  # a row for each pending step
        self.begin()

    def begin(self) -> None:
        """Take the totals as they are now for those before the first step."""
        self._before = self._clipping.stats_nowait
        self._counts: dict[Tensor, Any] = {
            tensor.param: copies(list(map(tensor.reported, _COUNTS)))
            for tensor in self._track()
            if tensor.has_report
        }

    def label(self, label: Any) -> None:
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


def _text(label: Any) -> str:
    text = str(label.tolist() if isinstance(label, Tensor) else label)
    return text if len(text) <= MAX_LABEL_LENGTH else text[:MAX_LABEL_LENGTH] + "…"


def _on_cpu(values: Any) -> Tensor:
    values = values.cpu() if isinstance(values, Tensor) else values
    return torch.as_tensor(values, dtype=torch.float64, device="cpu")


def _on_host(snapshots: list[Stats]) -> list[Stats]:
    """Read the snapshots with one copy from the device for each dtype."""
    numbers = iter(to_numbers([value for stats in snapshots for value in vars(stats).values()]))
    return [Stats(*islice(numbers, len(vars(stats)))) for stats in snapshots]
