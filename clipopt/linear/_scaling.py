"""Features of one size, however the file has them, without filling a sparse matrix."""

from typing import Any, NamedTuple

from .. import _checks

np = _checks.import_extra("numpy", "examples")
sparse = _checks.import_extra("scipy.sparse", "examples")

LARGEST_SCALED = 1e15  # so that float32 holds a product with a weight
NEGLIGIBLE = 1e-9  # a value this close to its column's centre, relatively, is rounding error
RARE_BELOW = 100  # a feature that fewer samples have is rare


class Scaled(NamedTuple):
    """``features`` is the file's, less ``centres`` and over ``scales``, in float32."""

    features: Any
    centres: Any
    scales: Any
    largest: Any  # each column's largest magnitude, once centred; for a rare one, the file's


def standardize(features: Any) -> Scaled:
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
