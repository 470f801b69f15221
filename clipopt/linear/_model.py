"""A fitted classifier, and its file."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from .. import _checks
from ..datasets._agreement import NumberingWarning, numbering_mismatch
from ..problems._logistic import row_blocks
from ._rows import Rows

if TYPE_CHECKING:
    from numpy import ndarray

# Writing a file whole or not at all.


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the path's place once the block has ended well."""
    if path.exists() and not path.is_file():  # such as /dev/stdout
        with path.open("wb") as file:
            yield file
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


# The classifier.

np = _checks.import_extra("numpy", "examples")
special = _checks.import_extra("scipy.special", "examples")

KIND = "clipopt logistic regression"
MODEL_VERSION = 1


@dataclass(frozen=True)
class LogisticModel:
    """Weights on a file's own features. `save` and `load` use a NumPy archive with no pickle.

    Attributes:
        labels: The classes in rising order, as the training file spells them.
        indices: The features' indices, rising. Any other feature has the weight 0.
        weights: A row for each index, and a column for each class. With two classes there is one
            column, for the second.
        intercepts: One for each column.
    """

    labels: list[str]
    indices: ndarray
    weights: ndarray
    intercepts: ndarray

    def probabilities(self, rows: Rows) -> ndarray:
        """Return an array with a line for each row, and a column for each label."""
        return np.vstack(
            [special.softmax(part, axis=1) for _, part in logits_in_blocks(self, rows)]
        )

    def predict(self, rows: Rows) -> list[str]:
        """Return each row's likeliest label."""
        return [self.labels[i] for i in self._likeliest(rows)]

    def accuracy(self, rows: Rows) -> float:
        """Return the share of rows whose label is predicted."""
        return float(np.mean(self._classes[self._likeliest(rows)] == rows.labels))

    def loss(self, rows: Rows) -> float:
        """Return the mean cross-entropy, with no penalty, of the rows whose labels it knows."""
        of_true_class = [
            special.log_softmax(logits, axis=1)[self._is_class(rows, block)]
            for block, logits in logits_in_blocks(self, rows)
        ]
        return float(-np.concatenate(of_true_class).mean()) + 0.0

    def unknown_labels(self, rows: Rows) -> list[str]:
        """Return the rows' labels that are none of the model's."""
        known = set(self._classes.tolist())
        return [text for value, text in rows.spellings.items() if value not in known]

    def noise_norms(self, rows: Rows) -> ndarray:
        """Return how far each row's gradient of the loss lies from the mean of all."""

        def blocks() -> Iterator[tuple[Any, Any]]:
            for block, logits in logits_in_blocks(self, rows):
                slopes = special.softmax(logits, axis=1) - self._is_class(rows, block)
                yield rows.features[block], slopes[:, -self.weights.shape[1] :]

        of_weights, of_intercepts = 0.0, 0.0
        for features, slopes in blocks():
            of_weights += features.T @ slopes / len(rows)
            of_intercepts += slopes.sum(0) / len(rows)
        mean_sq, squares = np.sum(of_weights**2) + np.sum(of_intercepts**2), []
        for features, slopes in blocks():
            own_sq = (slopes**2).sum(1) * (features.power(2).sum(1) + 1)
            products = (slopes * (features @ of_weights + of_intercepts)).sum(1)
            squares.append(own_sq - 2 * products + mean_sq)
        return np.sqrt(np.maximum(np.concatenate(squares), 0))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, or leave the file as it was."""
        with replacing(Path(path)) as file:
            np.savez(file, kind=KIND, format_version=MODEL_VERSION, **vars(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> LogisticModel:
        """Read a saved model, or raise a ``ValueError`` that says what the file is not."""
        refusal = f"{path} is not a model that clipopt train saved, or it is damaged"
        with open(path, "rb") as file:
            try:
                saved = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
                is_ours, version = str(saved["kind"]) == KIND, int(saved["format_version"])
                list(map(float, saved["labels"] if version == MODEL_VERSION else ()))
            except MemoryError:
                raise ValueError(f"{path} does not fit in memory, or it is damaged") from None
            except Exception as error:  # damage makes zipfile and NumPy raise nearly any kind
                raise ValueError(refusal) from error
        if is_ours and version > MODEL_VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this release reads up to "
                f"{MODEL_VERSION}; upgrade clipopt"
            )
        arrays = [saved.get(name) for name in ("labels", "indices", "weights", "intercepts")]
        if not is_ours or not _are_consistent(*arrays):
            raise ValueError(refusal)
        return cls(
            saved["labels"].tolist(), saved["indices"], saved["weights"], saved["intercepts"]
        )

    @property
    def _classes(self) -> ndarray:
        return np.array(list(map(float, self.labels)))

    def _is_class(self, rows: Rows, block: slice) -> ndarray:
        return rows.labels[block, None] == self._classes

    def _likeliest(self, rows: Rows) -> ndarray:
        return np.concatenate([logits.argmax(1) for _, logits in logits_in_blocks(self, rows)])


def logits_in_blocks(model: LogisticModel, rows: Rows) -> Iterator[tuple[slice, ndarray]]:
    """Yield runs of rows, each with its logits of all classes."""
    weights, indices = model.weights, model.indices
    if rows.indices is not indices:
        places = np.searchsorted(indices, rows.indices).clip(max=len(indices) - 1)
        weights = weights[places] * (indices[places] == rows.indices)[:, None]
        if message := numbering_mismatch(indices, rows.indices, rows.path):
            warnings.warn(message, NumberingWarning, stacklevel=4)
    for block in row_blocks(len(rows), weights.shape[1]):
        yield block, with_first_class(rows.features[block] @ weights + model.intercepts)


def with_first_class(logits: ndarray) -> ndarray:
    """Return the logits of all classes. Of two, the first has the logit 0."""
    return np.hstack([np.zeros_like(logits), logits]) if logits.shape[1] == 1 else logits


def _are_consistent(*arrays: Any) -> bool:
    forms = [(array.dtype.kind, array.ndim) for array in arrays if isinstance(array, np.ndarray)]
    if forms != [("U", 1), ("i", 1), ("f", 2), ("f", 1)]:
        return False
    labels, indices, weights, intercepts = arrays
    columns = 1 if len(labels) == 2 else len(labels)
    return (
        len(labels) > 1
        and len(indices) > 0
        and (weights.shape, intercepts.shape) == ((len(indices), columns), (columns,))
        and bool(np.isfinite(weights).all() and np.isfinite(intercepts).all())
        and bool((np.diff(indices) > 0).all())
    )
