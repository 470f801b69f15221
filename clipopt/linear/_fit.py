"""Fitting logistic regression with `AutoSSTM`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import torch

from .. import AutoSSTM, _checks
from ..datasets._agreement import classes_of
from ..problems import choose_batches, is_separable, train
from ..problems._logistic import DENSE_FROM, row_blocks
from ._model import LogisticModel, with_first_class
from ._rows import Rows, standardize

if TYPE_CHECKING:
    from numpy import ndarray

np = _checks.import_extra("numpy", "examples")
special = _checks.import_extra("scipy.special", "examples")

MAX_CLASSES = 1000
MAX_WEIGHTS = 100_000_000
SMALLEST_BATCH = 256
STEPS = 3000
SCALED_UP_BELOW = 0.1  # the default penalty would silence a feature whose values are this small
REPORTS = 20
# A fit has not converged if its objective can still fall by both this share and this much.
CONVERGED_WITHIN = 0.03, 0.005
SEPARABLE_FROM = 0.8  # below this training accuracy, separability is not tested


class Fit:
    r"""One run of logistic regression with an intercept, for two classes or more.

    The features are standardised for the run, and the model is given in the file's own units.

    Args:
        rows: The training rows, with at most 1,000 classes and 100,000,000 weights to fit.
        l2: Adds ``l2·‖weights‖²/2`` to the mean loss. The default is scikit-learn's, 1 over the
            number of rows, except that a common feature which varies by less than 0.1 is first
            scaled up to 1.
        epochs: Passes over the rows. By default the time is linear in the file's size.
        batch_size: By default 256, or more in a long or a wide file.
        seed: For the order of the rows.

    Example:
        >>> import pathlib, tempfile
        >>> from clipopt.linear import read_rows
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "train")
        ...     _ = path.write_text("-1 1:1000\n+1 1:1010\n")
        ...     rows = read_rows(path)
        >>> Fit(rows, epochs=100).finish().predict(rows)
        ['-1', '+1']
    """

    def __init__(
        self,
        rows: Rows,
        *,
        l2: float | None = None,
        epochs: float | None = None,
        batch_size: int | None = None,
        seed: int = 0,
    ) -> None:
        classes = classes_of([rows.path], [rows.spellings])
        self.labels, self._rows = [rows.spellings[label] for label in classes], rows
        width, outputs = len(rows.indices), 1 if len(classes) == 2 else len(classes)
        _check_size(rows, self.labels, width * outputs)
        size, self.steps = choose_batches(rows.features, outputs, SMALLEST_BATCH, STEPS)
        size = size if batch_size is None else _checks.integer("batch_size", batch_size)
        count = max(len(rows) // size, 1)
        self.batch_size = len(rows) // count
        if epochs is not None:
            self.steps = math.ceil(_checks.positive("epochs", epochs) * count)

        self._scaled = scaled = standardize(rows.features)
        self._targets = np.searchsorted(classes, rows.labels)
        if l2 is None:
            units = np.where(scaled.largest < SCALED_UP_BELOW, scaled.largest, 1.0)
            penalties = (units / scaled.scales) ** 2 / len(rows)
        else:
            penalties = _checks.nonnegative("l2", l2) / scaled.scales**2
        # A weight under a heavy penalty is small, so it too needs units of its own.
        self._units = (1 / np.sqrt(1 + penalties))[:, None].astype(np.float32)
        self._penalties = (1 - 1 / (1 + penalties))[:, None].astype(np.float32)
        self._weights = torch.zeros(width, outputs, dtype=torch.float32, device="cpu")
        self._intercepts = self._weights.new_zeros(outputs)
        self.optimizer = AutoSSTM([self._weights, self._intercepts])
        self._random = np.random.default_rng(_checks.integer("seed", seed, least=0))
        self._batches = self._draw(count)
        self._late_objective: float | None = None  # after three quarters of the steps

    def run(self) -> Iterator[int]:
        """Take the steps, and yield their number now and then, when `model` may be called."""
        for step in train(self.optimizer, self._backward, self.steps, REPORTS):
            if self._late_objective is None and 4 * step >= 3 * self.steps:
                self._late_objective = self._objective(
                    self._weights.numpy(), self._intercepts.numpy()
                )
            yield step

    def finish(self) -> LogisticModel:
        """Take the steps, and return the model."""
        for _ in self.run():
            pass
        return self.model()

    def model(self) -> LogisticModel:
        """Return the model as it is now."""
        weights = self._weights.numpy() * self._units / self._scaled.scales[:, None]
        intercepts = self._intercepts.numpy() - self._scaled.centres @ weights
        return LogisticModel(self.labels, self._rows.indices, weights, intercepts)

    def has_converged(self) -> bool:
        """Say whether neither the run's last quarter nor one more full gradient gains much."""
        features, targets = self._scaled.features, self._targets
        weights, intercepts = self._weights.numpy(), self._intercepts.numpy()
        of_weights, of_intercepts = np.zeros_like(weights), np.zeros_like(intercepts)
        for block in row_blocks(len(targets), len(intercepts)):
            parts = self._gradients(features[block], targets[block])
            for total, part in zip((of_weights, of_intercepts), parts, strict=True):
                total += part * (len(targets[block]) / len(targets))
        now = self._objective(weights, intercepts)
        along_gradient = (
            self._objective(weights - length * of_weights, intercepts - length * of_intercepts)
            for length in 4.0 ** np.arange(-3, 4, dtype=np.float32)
        )
        gain = max(now - min(along_gradient), (self._late_objective or now) - now)
        return gain <= max(CONVERGED_WITHIN[0] * now, CONVERGED_WITHIN[1])

    def is_separable(self) -> bool:
        """Say whether a short search finds weights that classify every row rightly."""
        accuracy = self.model().accuracy(self._rows)
        return accuracy == 1 or (
            accuracy >= SEPARABLE_FROM and is_separable(self._scaled.features, self._targets, True)
        )

    def _draw(self, count: int) -> Iterator[tuple[Any, Any]]:
        """Yield batches for ever. They are cut once, since slicing costs more than a step."""
        features, batches = self._scaled.features, []
        is_dense = features.nnz >= DENSE_FROM * math.prod(features.shape)
        for chosen in np.array_split(self._random.permutation(len(self._targets)), count):
            batch = features[chosen]
            batches.append((batch.toarray() if is_dense else batch, self._targets[chosen]))
        while True:
            yield from map(batches.__getitem__, self._random.permutation(count))

    def _backward(self) -> None:
        gradients = self._gradients(*next(self._batches))
        self._weights.grad, self._intercepts.grad = map(torch.from_numpy, gradients)

    def _gradients(self, batch: Any, targets: ndarray) -> tuple[ndarray, ndarray]:
        weights = self._weights.numpy()
        logits = batch @ (weights * self._units) + self._intercepts.numpy()
        slopes = special.softmax(with_first_class(logits), axis=1)
        slopes[np.arange(len(targets)), targets] -= 1
        slopes = slopes[:, -weights.shape[1] :] / len(targets)
        return batch.T @ slopes * self._units + self._penalties * weights, slopes.sum(0)

    def _objective(self, weights: ndarray, intercepts: ndarray) -> float:
        features, targets, scaled = self._scaled.features, self._targets, weights * self._units
        loss = 0.0
        for block in row_blocks(len(targets), len(intercepts)):
            logs = special.log_softmax(
                with_first_class(features[block] @ scaled + intercepts), axis=1
            )
            loss -= logs[np.arange(len(logs)), targets[block]].sum() / len(targets)
        return float(loss + (self._penalties * weights**2).sum() / 2)


def _check_size(rows: Rows, labels: list[str], weights: int) -> None:
    if len(labels) == 1:
        raise ValueError(f"{rows.path}: every label is {labels[0]}; training needs two classes")
    if not weights:
        raise ValueError(f"{rows.path}: no row has an index:value pair")
    if len(labels) > MAX_CLASSES:
        raise ValueError(
            f"{rows.path}: there are {len(labels):,} different labels, above the limit of "
            f"{MAX_CLASSES:,} classes; are they quantities?"
        )
    if weights > MAX_WEIGHTS:
        raise ValueError(
            f"{rows.path}: {len(labels)} classes and {len(rows.indices):,} features need "
            f"{weights:,} weights, above the limit of {MAX_WEIGHTS:,}"
        )
