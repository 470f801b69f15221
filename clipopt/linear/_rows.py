"""A file's rows, on only the features that it uses."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import _checks
from ..datasets._labels import check_same_labels
from ..datasets._parsing import parse

np = _checks.import_extra("numpy", "examples")
sparse = _checks.import_extra("scipy.sparse", "examples")


@dataclass(frozen=True)
class Rows:
    """The rows of a file.

    Attributes:
        path: The file.
        features: A SciPy CSR array with a column for each index that some row has.
        indices: Those indices, rising, as the file writes them.
        labels: Each row's label as a number; NaN where it has none.
        spellings: For each such number, how the file first writes it.
    """

    path: Path
    features: Any
    indices: Any
    labels: Any
    spellings: dict[float, str]

    def __len__(self) -> int:
        return len(self.labels)


def read_rows(
    path: str | os.PathLike[str], *, needs_labels: bool = True, like: Rows | None = None
) -> Rows:
    """Read a LIBSVM file, in time and memory that do not depend on its largest index.

    Args:
        path: The file, in any form that `load_libsvm` reads.
        needs_labels: Refuse a row that has no label.
        like: The training rows, if these are to test on. Labels of another scheme are refused.
    """
    path = Path(path).expanduser()
    matrix, labels, spellings = parse(path, needs_labels)
    indices, columns = _renumber(matrix)
    arrays = matrix.data, columns.astype(matrix.indptr.dtype), matrix.indptr
    features = sparse.csr_array(arrays, shape=(len(labels), len(indices)))
    if like is not None:
        check_same_labels([like.path, path], [like.spellings, spellings])
    return Rows(path, features, indices, labels, spellings)


def _renumber(matrix: Any) -> tuple[Any, Any]:
    """Return the columns in use, and each entry's place among them."""
    if matrix.shape[1] > matrix.nnz:
        return np.unique(matrix.indices, return_inverse=True)
    is_used = np.bincount(matrix.indices) > 0  # unlike np.unique, this does not sort
    return np.flatnonzero(is_used), (is_used.cumsum() - 1)[matrix.indices]
