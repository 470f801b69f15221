"""LIBSVM files as tensors."""

import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from .. import _checks
from ._syntax import clean_rows
from ._text import LibsvmError

PathLike = str | os.PathLike[str]
Task = Literal["binary", "multiclass", "regression"]

# Features are dense if at least this share is stored, or if they are this few in all.
DENSE_FROM = 0.02
ALWAYS_DENSE = 2**16


def load_libsvm(
    path: PathLike,
    *,
    task: Task = "binary",
    dtype: torch.dtype | None = None,
    sparse: bool | None = None,
) -> tuple[Tensor, Tensor]:
    r"""Read a file of ``label index:value ...`` rows, and return its features and labels.

    The file may be compressed (gzip, bzip2, xz) and in UTF-8, UTF-16 or UTF-32. Indices start at
    1, unless one of them is 0.

    Args:
        path: The file.
        task: ``"binary"`` makes the smaller of two labels −1 and the larger +1. ``"multiclass"``
            numbers the classes from 0, in order, as int64. ``"regression"`` keeps the labels.
        dtype: Of the features, and of labels that are not classes; torch's default if ``None``.
        sparse: Return a sparse COO tensor, or a dense one. By default features are sparse if
            there are more than 65,536 entries and under 2% of them are stored.

    Raises:
        LibsvmError: The file is not valid, or its labels do not suit the task.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "train")
        ...     _ = path.write_text("2 1:0.5\n4 2:1.5\n")
        ...     features, labels = load_libsvm(path)
        >>> features.tolist(), labels.tolist()
        ([[0.5, 0.0], [0.0, 1.5]], [-1.0, 1.0])
    """
    return load_libsvm_files([path], task=task, dtype=dtype, sparse=sparse)[0]


def load_libsvm_files(
    paths: Sequence[PathLike],
    *,
    task: Task = "binary",
    dtype: torch.dtype | None = None,
    sparse: bool | None = None,
) -> list[tuple[Tensor, Tensor]]:
    """Read files that belong together, such as a training and a test set, as `load_libsvm` does.

    They share their width, their first index and the meaning of their labels.
    """
    _checks.one_of("task", task, ("binary", "multiclass", "regression"))
    is_list = not isinstance(paths, str | os.PathLike) and len(paths) > 0
    _checks.require(is_list, "paths", paths, "a list of one or more paths")
    dtype = dtype or torch.get_default_dtype()
    _checks.require(dtype.is_floating_point, "dtype", dtype, "a floating-point dtype")
    files = [Path(path).expanduser() for path in paths]
    parser = _checks.import_extra("sklearn.datasets", "datasets")
    parsed = parser.load_svmlight_files([_cleaned(file) for file in files], zero_based=True)
    matrices, labels = parsed[::2], [torch.from_numpy(column) for column in parsed[1::2]]
    first = 0 if any(matrix.nnz and matrix.indices.min() == 0 for matrix in matrices) else 1
    if not any(matrix.nnz for matrix in matrices):
        raise LibsvmError(f"{files[0]}: no row has an index:value pair")
    if sparse is None:
        cells = sum(matrix.shape[0] * matrix.shape[1] for matrix in matrices)
        sparse = cells > max(ALWAYS_DENSE, sum(matrix.nnz for matrix in matrices) / DENSE_FROM)
    features = [_tensor(m, first, dtype, sparse, f) for m, f in zip(matrices, files, strict=True)]
    return list(zip(features, _encoded(labels, task, dtype, files), strict=True))


def _cleaned(path: Path) -> io.BytesIO:
    buffer = io.BytesIO()
    buffer.writelines(f"{row}\n".encode() for row in clean_rows(path))
    if not buffer.tell():
        raise LibsvmError(f"{path}, line 1: the file is empty: it has no rows of data")
    buffer.seek(0)
    return buffer


def _tensor(matrix: Any, first: int, dtype: torch.dtype, sparse: bool, path: Path) -> Tensor:
    entries = matrix.tocoo()
    rows, columns = torch.from_numpy(entries.row).long(), torch.from_numpy(entries.col).long()
    values = _narrowed(torch.from_numpy(entries.data), dtype, path)
    shape = (matrix.shape[0], matrix.shape[1] - first)
    features = torch.sparse_coo_tensor(
        torch.stack([rows, columns - first]),
        values,
        shape,
        is_coalesced=True,
        check_invariants=False,
    )
    return features if sparse else features.to_dense()


def _narrowed(values: Tensor, dtype: torch.dtype, path: Path) -> Tensor:
    narrowed = values.to(dtype)
    if not narrowed.isfinite().all():
        largest = values.abs().max().item()
        raise LibsvmError(f"{path}: {largest:g} is too large for {dtype}; pass dtype=torch.float64")
    return narrowed


def _encoded(
    labels: list[Tensor], task: str, dtype: torch.dtype, files: list[Path]
) -> list[Tensor]:
    if task == "regression":
        return [_narrowed(column, dtype, file) for column, file in zip(labels, files, strict=True)]
    classes, names = torch.cat(labels).unique(), " and ".join(map(str, files))
    if len(classes) > 2 and not classes.eq(classes.round()).all():
        raise LibsvmError(
            f"{names}: the labels are real-valued targets ({len(classes)} values), not classes; "
            'load them with task="regression"'
        )
    if task == "multiclass":
        return [torch.searchsorted(classes, column) for column in labels]
    shown = ", ".join(f"{value:g}" for value in classes[:5].tolist())
    if len(classes) > 2:
        raise LibsvmError(
            f"{names}: there are {len(classes)} classes ({shown}{', ...' * (len(classes) > 5)}) "
            'where a binary problem has 2; load them with task="multiclass"'
        )
    if len(classes) == 1 and classes.item() not in (-1, 0, 1):
        raise LibsvmError(
            f"{names}: every label is {shown}, which could be either class; load the file "
            "together with its training set, by load_libsvm_files"
        )
    threshold = classes[0] if len(classes) == 2 else 0
    return [torch.where(column > threshold, 1, -1).to(dtype) for column in labels]
