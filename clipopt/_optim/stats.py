"""What users can read about a run."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .backends import to_number
from .parcels import State


@dataclass(frozen=True)
class Stats:
    """The last step, and the totals so far.

    Attributes:
        grad_norm: Euclidean norm of the last gradient before clipping; NaN if it was skipped.
        clip_level: The level in gradient units, infinite if there is none. Where groups or
            tensors have their own, it is the lowest.
        clipped: Whether the last step clipped anything.
        steps: Steps applied. Skipped steps, and those with ``lr=0``, do not count.
        clipped_steps: Applied steps that clipped.
        skipped_steps: Steps dropped because a gradient held NaN or infinity.
        stage: Restarts so far.
        stage_steps: Steps applied since the last restart: the paper's ``k``.
    """

    grad_norm: float
    clip_level: float
    clipped: bool
    steps: int
    clipped_steps: int
    skipped_steps: int
    stage: int
    stage_steps: int


class NonFiniteGradientError(RuntimeError, FloatingPointError):
    """A gradient held NaN or infinity, and ``nonfinite="raise"``. Nothing was changed."""


def make_stats(record: State, wait: bool) -> Stats:
    """Return a record's stats, as Python numbers if ``wait``, or else as they are stored."""
    if wait and isinstance(record["steps"], Tensor):
        record = {name: to_number(value) for name, value in record.items()}
    skipped, norm = record["skipped"], record["grad_norm"]
    if isinstance(skipped, Tensor):
        norm = torch.where(skipped, math.nan, norm)
    elif skipped:
        norm = math.nan
    return Stats(
        norm,
        record["clip_level"],
        record["clipped"] & (skipped ^ True),
        record["steps"],
        record["clipped_steps"],
        record["skipped_steps"],
        record["stage"],
        record["stage_steps"],
    )
