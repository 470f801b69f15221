"""One file as a sparse matrix and its labels."""

import math
from pathlib import Path
from typing import Any, NamedTuple

from .. import _checks
from ._syntax import NO_LABEL, Counts, clean_rows
from ._text import LibsvmError


class Parsed(NamedTuple):
    """A file's content."""

    matrix: Any  # CSR; a column's number is its index in the file
    labels: Any
    spellings: dict[float, str]  # how each label is first written


def parse(path: Path, needs_labels: bool = True) -> Parsed:
    """Read a file, or raise `LibsvmError`. A row with no label, if allowed, gets NaN."""
    _checks.import_extra("scipy.sparse", "datasets")  # if it is missing, say so before a long read
    rows = list(clean_rows(path, needs_labels))
    if not rows:
        raise LibsvmError(f"{path}, line 1: the file is empty: it has no rows of data")
    counts = rows[0] if isinstance(rows[0], Counts) else None
    parsed = _parse_clean([row for row in rows if isinstance(row, str)])
    if counts is not None:
        _check_counts(path, counts, parsed)
        return parsed
    return _without_row_count(parsed)


def _parse_clean(rows: list[str]) -> Parsed:
    """Convert rows that are known to be valid. scikit-learn's parser takes four times as long."""
    np, sparse = (_checks.import_extra(name, "datasets") for name in ("numpy", "scipy.sparse"))
    labels, starts, pairs = [], [0], [np.zeros(0)]
    spellings: dict[float, str] = {}
    for row in rows:
        label, _, features = row.partition(" ")
        labels.append(math.nan if label == NO_LABEL else float(label))
        spellings.setdefault(labels[-1], label)
        if features:
            pairs.append(np.fromstring(features.replace(":", " "), sep=" "))
        starts.append(starts[-1] + features.count(":"))
    indices, values = np.concatenate(pairs).reshape(-1, 2).T
    arrays = values.copy(), indices.astype(np.int32), np.array(starts)
    matrix = sparse.csr_matrix(arrays, shape=(len(rows), int(indices.max(initial=0)) + 1))
    return Parsed(matrix, np.array(labels), spellings)


def _check_counts(path: Path, counts: Counts, parsed: Parsed) -> None:
    rows, features = counts.numbers[:2]
    indices = parsed.matrix.indices
    width = int(indices.max()) + (indices.min() == 0) if len(indices) else 0
    if rows != len(parsed.labels) or features < width:
        raise LibsvmError(
            f"{path}, line {counts.line}: this looks like a line of counts, for {rows} rows and "
            f"{features} features, but the file has {len(parsed.labels)} rows and {width} "
            "features; is it cut short? If not, remove the line"
        )


def _without_row_count(parsed: Parsed) -> Parsed:
    """Drop a first row that is only the number of the others, and no label of theirs."""
    matrix, labels, spellings = parsed
    count = len(labels) - 1
    if count < 3 or labels[0] != count or matrix.indptr[1] or (labels[1:] == count).any():
        return parsed
    others = {label: text for label, text in spellings.items() if label != count}
    return Parsed(matrix[1:], labels[1:], others)
