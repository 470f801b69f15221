"""A step on only those rows of a parameter that its sparse gradient has."""

import math
from array import array
from typing import Any

import torch
from torch import Tensor

from .._formulas.sketch import ABSENT, SKETCH_SAMPLES, spacing_for
from .._interfaces.tensors import Bucket


def gather(bucket: Bucket) -> None:
    """Put copies of the used rows in the place of each tensor whose gradient is sparse."""
    columns = bucket.columns = {name: list(column) for name, column in bucket.columns.items()}
    bucket.sample_offsets = dict(bucket.sample_offsets)
    for place, grad in enumerate(columns["grad"]):
        if grad is not None and grad.is_sparse:
            grad = grad.detach().coalesce()
            rows = tuple(grad.indices())
            for name in columns.keys() - {"grad"}:
                whole = columns[name][place].detach()
                columns[name][place] = whole[rows].contiguous()
                bucket.used_rows.append((whole, rows, columns[name][place]))
            columns["grad"][place] = grad.values().clone(memory_format=torch.contiguous_format)
            bucket.sample_offsets[place] = _sample_offsets(grad)


def scatter(bucket: Bucket) -> None:
    """Write the rows back."""
    for whole, rows, values in bucket.used_rows:
        whole.index_put_(rows, values)


def _sample_offsets(grad: Any) -> "array[int]":
    """Return where the samples of the whole tensor's sketch lie among the used rows."""
    offsets, rows = array("q", [ABSENT] * SKETCH_SAMPLES), _flat_rows(grad)
    width, spacing = math.prod(grad.shape[grad.sparse_dim() :]), spacing_for(grad.numel())
    if len(rows) and width:
        elements = torch.arange(0, grad.numel(), spacing, device=grad.device)
        row = elements // width
        places = torch.searchsorted(rows, row).clamp_(max=len(rows) - 1)
        found = torch.where(rows[places] == row, places * width + elements % width, ABSENT)
        offsets[: len(found)] = array("q", found.tolist())
    return offsets


def _flat_rows(grad: Any) -> Tensor:
    rows, *others = grad.indices()
    for size, index in zip(grad.shape[1:], others, strict=False):
        rows = rows * size + index
    return rows
