"""LIBSVM files as tensors."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import torch
from torch import Tensor

from .. import _checks
from ._agreement import NumberingWarning, check_same_labels, classes_of, numbering_mismatch
from ._dataset import coalesced_coo
from ._parsing import LibsvmError, Parsed, parse

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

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
    zero_based: bool | Literal["auto"] = "auto",
) -> tuple[Tensor, Tensor]:
    r"""Read a file of ``label index:value ...`` rows, and return its features and labels.

    The file may be compressed (gzip, bzip2, xz, zstd) and in UTF-8, UTF-16 or UTF-32.

    Args:
        path: The file.
        task: ``"binary"`` makes the smaller of two labels −1 and the larger +1. ``"multiclass"``
            numbers the classes from 0, in order, as int64. ``"regression"`` keeps the labels.
        dtype: Of the features, and of labels that are not classes; torch's default if ``None``.
        sparse: Return a sparse COO tensor, or a dense one. By default features are sparse if
            there are more than 65,536 entries and under 2% of them are stored.
        zero_based: Whether indices start at 0. By default they start at 1, unless one of them is 0.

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
    loaded = load_libsvm_files([path], task=task, dtype=dtype, sparse=sparse, zero_based=zero_based)
    return loaded[0]


def load_libsvm_files(
    paths: Sequence[PathLike],
    *,
    task: Task = "binary",
    dtype: torch.dtype | None = None,
    sparse: bool | None = None,
    zero_based: bool | Literal["auto"] = "auto",
) -> list[tuple[Tensor, Tensor]]:
    """Read files that belong together, such as a training and a test set, as `load_libsvm` does.

    They share their width, their first index and the meaning of their labels.
    """
    _checks.one_of("task", task, ("binary", "multiclass", "regression"))
    is_list = not isinstance(paths, str | os.PathLike) and len(paths) > 0
    _checks.require(is_list, "paths", paths, "a list of one or more paths")
    dtype = dtype or torch.get_default_dtype()
    _checks.require(dtype.is_floating_point, "dtype", dtype, "a floating-point dtype")
    is_known = zero_based in (True, False, "auto")
    _checks.require(is_known, "zero_based", zero_based, 'a bool or "auto"')
    files = [Path(path).expanduser() for path in paths]
    parsed = list(map(parse, files))
    matrices = [content.matrix for content in parsed]
    first = _first_index(matrices, files, zero_based)
    if len(files) > 1:
        _warn_of_numbering(matrices, files)
    width = max(matrix.shape[1] for matrix in matrices)
    for matrix in matrices:
        matrix.resize(matrix.shape[0], width)
    if not any(matrix.nnz for matrix in matrices):
        raise LibsvmError(f"{files[0]}: no row has an index:value pair")
    if sparse is None:
        cells = sum(matrix.shape[0] * matrix.shape[1] for matrix in matrices)
        sparse = cells > max(ALWAYS_DENSE, sum(matrix.nnz for matrix in matrices) / DENSE_FROM)
    features = [_tensor(m, first, dtype, sparse, f) for m, f in zip(matrices, files, strict=True)]
    return list(zip(features, _encoded(parsed, task, dtype, files), strict=True))


def _first_index(matrices: list[csr_matrix], files: list[Path], zero_based: bool | str) -> int:
    with_zero = [file for matrix, file in zip(matrices, files, strict=True) if 0 in matrix.indices]
    if with_zero and not zero_based:
        raise LibsvmError(f"{with_zero[0]}: there is an index 0, although zero_based is False")
    return int(not with_zero if zero_based == "auto" else not zero_based)


def _warn_of_numbering(matrices: list[csr_matrix], files: list[Path]) -> None:
    used = [torch.from_numpy(matrix.indices).unique() for matrix in matrices]
    for indices, file in zip(used[1:], files[1:], strict=True):
        if message := numbering_mismatch(used[0], indices, file):
            warnings.warn(message, NumberingWarning, stacklevel=3)


def _tensor(matrix: csr_matrix, first: int, dtype: torch.dtype, sparse: bool, path: Path) -> Tensor:
    entries = matrix.tocoo()
    rows, columns = torch.from_numpy(entries.row).long(), torch.from_numpy(entries.col).long()
    values = _narrowed(torch.from_numpy(entries.data), dtype, path)
    shape = (matrix.shape[0], matrix.shape[1] - first)
    features = coalesced_coo(torch.stack([rows, columns - first]), values, shape)
    return features if sparse else features.to_dense()


def _narrowed(values: Tensor, dtype: torch.dtype, path: Path) -> Tensor:
    narrowed = values.to(dtype)
    if not narrowed.isfinite().all():
        largest = values.abs().max().item()
        raise LibsvmError(
            f"{path}: {largest:g} is too large for {dtype}", advice="pass dtype=torch.float64"
        )
    return narrowed


def _encoded(
    parsed: list[Parsed], task: str, dtype: torch.dtype, files: list[Path]
) -> list[Tensor]:
    labels = [torch.from_numpy(content.labels) for content in parsed]
    spellings = [content.spellings for content in parsed]
    if task == "regression":
        return [_narrowed(column, dtype, file) for column, file in zip(labels, files, strict=True)]
    classes, names = classes_of(files, spellings), " and ".join(map(str, files))
    try:
        check_same_labels(files, spellings)
    except LibsvmError as mismatch:
        if task == "binary":
            raise
        # Small files of many classes may differ by chance.
        warnings.warn(f"{mismatch}, unless these really are other classes", stacklevel=3)
    if task == "multiclass":
        return [torch.searchsorted(column.new_tensor(classes), column) for column in labels]
    shown = ", ".join(f"{value:g}" for value in classes[:5])
    if len(classes) > 2:
        raise LibsvmError(
            f"{names}: there are {len(classes)} classes ({shown}{', ...' * (len(classes) > 5)}) "
            "where a binary problem has 2",
            advice='load them with task="multiclass"',
        )
    if len(classes) == 1 and classes[0] not in (-1, 0, 1):
        raise LibsvmError(
            f"{names}: every label is {shown}, which could be either class",
            advice="load the file together with its training set, by load_libsvm_files",
        )
    threshold = classes[0] if len(classes) == 2 else 0
    return [torch.where(column > threshold, 1, -1).to(dtype) for column in labels]
