"""Rows of a dense or a sparse tensor, for a ``DataLoader``."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from .. import _checks, _torch_compat


@dataclass(frozen=True)
class _SparseRow:
    """A row on its way into a batch. torch's ``default_collate`` refuses sparse tensors."""

    columns: Tensor
    values: Tensor
    width: int


class LibsvmDataset(Dataset[tuple[Tensor, Tensor]]):
    """Pairs of features and a label. Its batches have the layout of the features.

    ``data[i]`` is one pair; a slice, a list or a tensor of numbers gives a batch. A sparse batch
    costs its nonzeros, not its width, and ``nn.Linear`` takes it. Leave ``collate_fn`` unset.

    Args:
        features: A matrix, dense or sparse, as `load_libsvm` returns it.
        labels: One for each row.

    Example:
        >>> data = LibsvmDataset(torch.eye(3).to_sparse(), torch.arange(3))
        >>> features, labels = next(iter(torch.utils.data.DataLoader(data, batch_size=2)))
        >>> features.is_sparse, features.shape, labels.tolist()
        (True, torch.Size([2, 3]), [0, 1])
    """

    def __init__(self, features: Tensor, labels: Tensor) -> None:
        fits = features.dim() == 2 and labels.shape[:1] == features.shape[:1]
        shapes = tuple(features.shape), tuple(labels.shape)
        allowed = "those of a matrix, and of a label for each row"
        _checks.require(fits, "the shapes", shapes, allowed)
        self.labels, self.width = labels, features.shape[1]
        self._dense = features if features.layout == torch.strided else None
        if self._dense is None:
            entries = features.to_sparse().coalesce()
            (rows, self._columns), self._values = entries.indices(), entries.values()
            self._starts = [0, *rows.bincount(minlength=len(labels)).cumsum(0).tolist()]

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: Any) -> tuple[Tensor, Tensor]:
        labels = self.labels[index]
        if self._dense is not None:
            return self._dense[index], labels
        if labels.dim() < self.labels.dim():
            row = self._sparse_row(int(index))
            return coalesced_coo(row.columns[None], row.values, (self.width,)), labels
        chosen = torch.arange(len(self), device="cpu")[index].tolist()
        if not chosen:
            return self._values.new_zeros(0, self.width).to_sparse(), labels
        return _stack(list(map(self._sparse_row, chosen))), labels

    def __getitems__(self, indices: list[int]) -> list[tuple[Any, Tensor]]:
        row_of = self._sparse_row if self._dense is None else self._dense.__getitem__
        return [(row_of(i), self.labels[i]) for i in indices]

    def _sparse_row(self, i: int) -> _SparseRow:
        i %= len(self)
        span = slice(self._starts[i], self._starts[i + 1])
        return _SparseRow(self._columns[span], self._values[span], self.width)


def coalesced_coo(indices: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return a sparse tensor of entries that are in order."""
    return torch.sparse_coo_tensor(
        indices, values, shape, is_coalesced=True, check_invariants=False
    )


def _stack(rows: list[_SparseRow], **_: object) -> Tensor:
    columns = torch.cat([row.columns for row in rows])
    numbers = torch.repeat_interleave(columns.new_tensor([len(row.columns) for row in rows]))
    values = torch.cat([row.values for row in rows])
    return coalesced_coo(torch.stack([numbers, columns]), values, (len(rows), rows[0].width))


_torch_compat.register_collate(_SparseRow, _stack)
