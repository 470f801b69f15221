"""The methods of the paper's experiments on logistic regression, and the settings it tuned."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Literal

import torch
from torch import Tensor

from .. import ClippedOptimizer, ClippedSGD, ClippedSSTM, StepClip, _checks
from ._logistic import LogisticRegression

METHODS = ("sgd", "clipped-sgd", "d-clipped-sgd", "sstm", "clipped-sstm", "preconditioned-sstm")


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
    _checks.one_of("method", method, METHODS)
    smoothness = _checks.positive("the smoothness L of the data", problem.smoothness)
    x = torch.zeros(problem.dimension, dtype=torch.float64)
    if tuning.shift is not None:
        x += problem.minimizer + tuning.shift
    if method == "preconditioned-sstm":
        return x, ClippedSSTM([x], precondition=True)
    if method.endswith("sstm"):
        clip = None if method == "sstm" else tuning.b
        return x, ClippedSSTM([x], 1 / (tuning.a * smoothness), clip=clip)
    if method != "d-clipped-sgd":
        clip = None if method == "sgd" else tuning.level
        return x, ClippedSGD([x], tuning.gamma / smoothness, clip=clip)
    if tuning.decay is None:
        raise ValueError("d-clipped-sgd needs a first threshold, a period and a factor of decay")
    gamma, level, epochs, factor = tuning.decay
    optimizer = ClippedSGD([x], gamma / smoothness, clip=level)
    StepClip(optimizer, tuning.steps(problem, epochs), factor, follow_steps=True)
    return x, optimizer
