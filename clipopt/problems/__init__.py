"""The problems and the training loop that the examples and the benchmarks share.

Needs the ``examples`` extra.
"""

from ._images import load_mnist_sample
from ._logistic import (
    METHODS,
    LogisticRegression,
    Tuning,
    build_method,
    build_runs,
    is_separable,
    paper_tuning,
)
from ._quadratic import NOISES, NoisyQuadratic
from ._training import choose_batches, train

__all__ = [
    "METHODS",
    "NOISES",
    "LogisticRegression",
    "NoisyQuadratic",
    "Tuning",
    "build_method",
    "build_runs",
    "choose_batches",
    "is_separable",
    "load_mnist_sample",
    "paper_tuning",
    "train",
]
