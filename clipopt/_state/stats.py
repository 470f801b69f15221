"""What users can read about a run."""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from .._formulas.arithmetic import SMALLEST
from .._interfaces.rule import Rule
from .._interfaces.tensors import State
from .records import layout_of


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
            clipping; the most, of any tensor. It is 1 except for `AutoSSTM` and ``debias=True``.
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
