"""What users can read about a run, and about each parameter."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._backends.host import can_read, place, to_numbers
from .._backends.table import Fields
from .._methods.arithmetic import SMALLEST, Scalar
from .._methods.rule import Group, Rule, State, state_dtype
from .._torch_compat import foreach_norm, is_dtensor
from .records import TensorReport, layout_of


@dataclass(frozen=True)
class Stats:
    """The last step, and the totals so far.

    Attributes:
        grad_norm: Euclidean norm of the last gradient before clipping; NaN if it was skipped.
        clip_level: The clipping threshold in gradient units, infinite if there is none. Where
            groups or tensors have their own, it is the lowest.
        clipped: Whether the last step clipped anything.
        steps: Steps applied. Skipped steps, and those with ``lr=0``, do not count.
        clipped_steps: Applied steps that clipped.
        skipped_steps: Steps dropped because a gradient held NaN or infinity.
        stage: Restarts so far.
        stage_steps: Steps applied since the last restart: the paper's ``k``.
        effective_lr: For `AutoSSTM`, the step size that it found, times ``lr``, in the units of
            AdamW's learning rate. Each tensor has its own; this is the mean over all elements.
            It is 0 for the other classes.
        clip_widening: The factor by which the threshold is widened to remove the bias of
            clipping; the most, of any tensor. It is 1 unless the threshold is automatic.
        momentum: For `AutoSSTM`, the momentum of the last step, as a mean over the elements of
            the tensors that are not sparse. It is 0 for the other classes.
    """

    grad_norm: float
    clip_level: float
    clipped: bool
    steps: int
    clipped_steps: int
    skipped_steps: int
    stage: int
    stage_steps: int
    effective_lr: float = 0.0
    clip_widening: float = 1.0
    momentum: float = 0.0


class NonFiniteGradientError(RuntimeError, FloatingPointError):
    """A gradient held NaN or infinity, and ``nonfinite="raise"``. Nothing was changed."""


def make_stats(rule: Rule, record: State, wait: bool) -> Stats:
    """Return a record's stats, as Python numbers if ``wait``, or else as copies on the device."""
    values: State = {}
    for rows in layout_of(rule)[:2]:
        values |= rows.read([record])[0] if wait else rows.copy(record)
    if "numel_sum" in values:
        values["momentum"] = values["momentum_sum"] / (values["numel_sum"] + SMALLEST)
    skipped = values["skipped"]
    if isinstance(skipped, Tensor):
        values["grad_norm"] = torch.where(skipped.bool(), math.nan, values["grad_norm"])
        values["clipped"] = values["clipped"] > skipped
    elif skipped:
        values.update(grad_norm=math.nan, clipped=False)
    return Stats(**{field.name: values[field.name] for field in _FIELDS if field.name in values})


_FIELDS = fields(Stats)


Names = nn.Module | Mapping[str, Tensor] | Iterable[tuple[str, Tensor]] | None


@dataclass(frozen=True)
class TensorStats:
    """One parameter's last step.

    Where the whole model shares a threshold, ``clip_level`` and ``clipped_share`` are the model's,
    and ``grad_norm`` is read from this rank's ``.grad``, so ask before ``zero_grad()``. So is that
    of a skipped step.

    Attributes:
        effective_lr: For `AutoSSTM`, its step size, in the units of AdamW's learning rate.
        grad_norm: The norm of its gradient before clipping.
        clip_level: Its clipping threshold.
        clipped_share: Of its steps since the optimizer was built or loaded.
    """

    effective_lr: float
    grad_norm: float
    clip_level: float
    clipped_share: float


class Tracked(NamedTuple):
    """A parameter, and where its figures are."""

    name: str
    param: Tensor
    state: State
    fields: Fields  # of its state
    clip_mode: str
    is_grad_clipped: bool = False  # in place, as `GradientClipper` does it

    @property
    def has_report(self) -> bool:
        """Whether the steps keep a `TensorReport` in its state."""
        return self.clip_mode == "tensor"

    def reported(self, name: str) -> Scalar:
        """Return a field of that report, with no host sync. Before a first step it is 0."""
        is_kept = self.has_report and self.fields.key in self.state
        return self.fields.get(self.state, name) if is_kept else 0.0


def name_parameters(groups: Sequence[Group], names: Names) -> dict[Tensor, str]:
    """Return a different name for each parameter."""
    given = _names_by_parameter(names)
    found: dict[Tensor, str] = {}
    taken: set[str] = set()
    for group in groups:
        of_torch = dict(zip(group["params"], group.get("param_names", ()), strict=False))
        for param in (param for param in group["params"] if param not in found):
            name = str(given.get(param) or of_torch.get(param) or f"param_{len(found)}")
            found[param] = f"{name} ({len(found)})" if name in taken else name
            taken.add(name)
    return found


def _names_by_parameter(names: Names) -> dict[Tensor, str]:
    pairs = names.named_parameters() if isinstance(names, nn.Module) else names or ()
    pairs = list(pairs.items() if isinstance(pairs, Mapping) else pairs)
    if any(isinstance(pair, Tensor) for pair in pairs):
        raise TypeError("these parameters have no names; pass the model, or its named_parameters()")
    return {param: name for name, param in pairs}


def norms_nowait(tracked: Sequence[Tracked], stats: Stats) -> Any:
    """Return the norm of each gradient, as `copies` does.

    A skipped step leaves no report, so its norms are read from ``.grad``. On a GPU the host does
    not know whether the step was skipped, so they are always read.
    """
    reported = [tensor.reported("last_norm") for tensor in tracked]
    may_be_skipped = not can_read(stats.grad_norm) or math.isnan(stats.grad_norm)
    places = [
        i
        for i, tensor in enumerate(tracked)
        if (may_be_skipped or not tensor.has_report) and tensor.param.grad is not None
    ]
    if not places:
        return copies(reported)
    measured: list[Any] = [0.0] * len(tracked)
    undo = _shrinking(stats)
    norms = foreach_norm([_local(tracked[i].param.grad) for i in places])
    for i, norm in zip(places, norms, strict=True):
        is_scaled = tracked[i].is_grad_clipped and tracked[i].clip_mode == "global"
        measured[i] = norm * undo if is_scaled else norm
        reported[i] = reported[i] if tracked[i].has_report else measured[i]
    if can_read(stats.grad_norm):
        return copies(measured if may_be_skipped else reported)
    both = copies([*measured, *reported]).view(2, -1)
    return torch.where(torch.as_tensor(stats.grad_norm).to(both).isnan(), *both)


def copies(values: list[Any]) -> Any:
    """Return numbers as they are, or one new vector if any of them is a tensor."""
    like = next((value for value in values if isinstance(value, Tensor)), None)
    if like is None:
        return values
    like = like.new_empty((), dtype=state_dtype(like.dtype))
    return torch.stack([place(value, like).to(like) for value in values])


def read_reports(tracked: Sequence[Tracked], stats: Stats) -> list[TensorReport]:
    """Return each tensor's report, without its norm if it has the model's threshold."""
    shared = TensorReport(0.0, stats.clip_level, 0.0, stats.clipped_steps, stats.steps)
    values = [
        tensor.reported(name) if tensor.has_report else of_model
        for tensor in tracked
        for name, of_model in zip(TensorReport._fields, shared, strict=True)
    ]
    numbers = iter(to_numbers(values))
    found = (TensorReport(*islice(numbers, len(shared))) for _ in tracked)
    return [report._replace(last_threshold=report.last_threshold or math.inf) for report in found]


def read_tensor_stats(tracked: Sequence[Tracked], stats: Stats) -> dict[str, TensorStats]:
    """Return the figures of each tensor, by its name."""
    norms, reports = to_numbers(list(norms_nowait(tracked, stats))), read_reports(tracked, stats)
    return {
        tensor.name: TensorStats(
            effective_lr=report.last_lr,
            grad_norm=norm,
            clip_level=report.last_threshold,
            clipped_share=report.times_clipped / max(report.times_stepped, 1),
        )
        for tensor, norm, report in zip(tracked, norms, reports, strict=True)
    }


def _shrinking(stats: Stats) -> Tensor:
    """Return how many times clipping by the model's norm has shrunk the gradients."""
    ratio = torch.as_tensor(stats.grad_norm) / stats.clip_level
    return torch.where(torch.as_tensor(stats.clipped), ratio, 1.0)


def _local(grad: Any) -> Tensor:
    grad = grad.to_local() if is_dtensor(grad) else grad
    return grad.coalesce().values() if grad.is_sparse else grad
