"""The methods of the paper's experiments on logistic regression, and the settings it tuned."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any, Literal

import torch
from torch import Tensor

from .. import ClippedOptimizer, ClippedSGD, ClippedSSTM, StepClip, _checks
from ._logistic import LogisticRegression

METHODS = (
    "sgd",
    "clipped-sgd",
    "d-clipped-sgd",
    "sstm",
    "clipped-sstm",
    "preconditioned-sstm",
    "automatic-sstm",
)


@dataclass(frozen=True)
class Tuning:
    """The settings of an experiment, in the paper's terms.

    Attributes:
        batch_size: ``m``.
        epochs: The budget of samples, in passes over the data.
        shift: Start at ``x* + shift`` in every coordinate; ``None`` starts at zero.
        gamma: SGD's step size times ``L``.
        level: clipped-SGD's ``λ``.
        a: SSTM's ``lr`` is ``1/(aL)``.
        b: clipped-SSTM's ``B``.
        decay: d-clipped-SGD's ``γL``, its first ``λ``, its period in epochs, and its factor.
    """

    batch_size: int = 20
    epochs: float = 200
    shift: float | None = None
    gamma: float = 1.0
    level: float | Literal["auto"] = "auto"
    a: float = 1.0
    b: float | Literal["auto"] = "auto"
    decay: Sequence[float] | None = None

    def __post_init__(self) -> None:
        _checks.integer("batch_size", self.batch_size)
        for name in ("epochs", "gamma", "a"):
            _checks.positive(name, getattr(self, name))
        for name in ("level", "b"):
            if getattr(self, name) != "auto":
                _checks.positive(name, getattr(self, name))
        _checks.require(math.isfinite(self.shift or 0), "shift", self.shift, "finite")

    def steps(self, problem: LogisticRegression, epochs: float | None = None) -> int:
        """Return the steps in this many epochs; by default, in the whole budget."""
        return math.ceil(problem.rows * (epochs or self.epochs) / self.batch_size)


def paper_tuning(name: str) -> Tuning:
    """Return the paper's settings for a data set, or for ``"australian-long-steps"``."""
    table = json.loads(resources.files(__package__).joinpath("paper.json").read_text())
    return Tuning(**table[_checks.one_of("the data set for the paper's settings", name, table)])


def build_method(
    method: str, problem: LogisticRegression, tuning: Tuning
) -> tuple[Tensor, ClippedOptimizer]:
    """Return the starting point, and an optimizer of it that runs one of `METHODS`."""
    (x,), optimizer = build_runs(method, problem, tuning, 1)
    return x, optimizer


def build_runs(
    method: str, problem: LogisticRegression, tuning: Tuning, runs: int
) -> tuple[list[Tensor], ClippedOptimizer]:
    """Return `build_method` for several independent runs, which one optimizer steps at once."""
    _checks.one_of("method", method, METHODS)
    smoothness = _checks.positive("the smoothness L of the data", problem.smoothness)
    start = torch.zeros(problem.dimension, dtype=torch.float64)
    if tuning.shift is not None:
        start += problem.minimizer + tuning.shift
    points = [start.clone() for _ in range(_checks.integer("runs", runs))]
    apart: dict[str, Any] = {"clip_mode": "tensor"} if runs > 1 else {}
    if method == "preconditioned-sstm":
        return points, ClippedSSTM(points, precondition=True, **apart)
    if method.endswith("sstm"):
        levels: dict[str, Any] = {"sstm": None, "automatic-sstm": "auto"}
        clip = levels.get(method, tuning.b)
        return points, ClippedSSTM(points, 1 / (tuning.a * smoothness), clip=clip, **apart)
    if method != "d-clipped-sgd":
        clip = None if method == "sgd" else tuning.level
        return points, ClippedSGD(points, tuning.gamma / smoothness, clip=clip, **apart)
    if tuning.decay is None:
        raise ValueError("d-clipped-sgd needs a first threshold, a period and a factor of decay")
    gamma, level, epochs, factor = tuning.decay
    optimizer = ClippedSGD(points, gamma / smoothness, clip=level, **apart)
    StepClip(optimizer, tuning.steps(problem, epochs), factor, follow_steps=True)
    return points, optimizer
