"""A file's rows, on only the features that it uses, and scaled without filling a sparse matrix."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from .. import _checks
from ..datasets._agreement import check_same_labels
from ..datasets._parsing import parse

if TYPE_CHECKING:
    from numpy import ndarray
    from scipy.sparse import csr_matrix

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
    features: csr_matrix
    indices: ndarray
    labels: ndarray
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


def _renumber(matrix: csr_matrix) -> tuple[Any, Any]:
    """Return the columns in use, and each entry's place among them."""
    if matrix.shape[1] > matrix.nnz:
        return np.unique(matrix.indices, return_inverse=True)
    is_used = np.bincount(matrix.indices) > 0  # unlike np.unique, this does not sort
    return np.flatnonzero(is_used), (is_used.cumsum() - 1)[matrix.indices]


LARGEST_SCALED = 1e15  # so that float32 holds a product with a weight
NEGLIGIBLE = 1e-9  # a value this close to its column's centre, relatively, is rounding error
RARE_BELOW = 100  # a feature that fewer samples have is rare


class Scaled(NamedTuple):
    """``features`` is the file's, less ``centres`` and over ``scales``, in float32."""

    features: csr_matrix
    centres: ndarray
    scales: ndarray
    largest: ndarray  # each column's largest magnitude, once centred; for a rare one, the file's


def standardize(features: csr_matrix) -> Scaled:
    """Centre the columns that most rows have, and scale each by the size of its nonzeros.

    The median and the geometric mean are used, since one wild value would decide the usual ones.
    """
    rows, width = features.shape
    centres = np.zeros(width)
    uses = np.bincount(features.indices, minlength=width)
    (dense,) = np.nonzero(2 * uses > rows)
    if len(dense):
        centres[dense] = np.median(features[:, dense].toarray(), axis=0)
        ones = sparse.csr_array(np.ones((rows, 1)))
        features = features - ones @ sparse.csr_array(centres[None])
    columns, sizes = features.indices, np.abs(features.data)
    counts = sizes > NEGLIGIBLE * np.abs(centres)[columns]
    logs = np.bincount(columns, np.log(sizes, out=np.zeros_like(sizes), where=counts), width)
    scales = np.exp(logs / np.bincount(columns, counts, width).clip(min=1))
    largest = np.zeros(width)
    np.maximum.at(largest, columns, sizes)
    # A rare feature's few values say little of its scale, so it takes the file's largest.
    largest[uses < min(RARE_BELOW, rows / 2)] = largest.max()
    values = (features.data * counts / scales[columns]).clip(-LARGEST_SCALED, LARGEST_SCALED)
    arrays = values.astype(np.float32), columns, features.indptr
    return Scaled(sparse.csr_array(arrays, shape=features.shape), centres, scales, largest)
