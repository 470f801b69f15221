"""Many tensors handled as one vector.

torch's foreach operations can neither drop a NaN nor take their coefficients from the device, so
the torch backend joins tensors, computes on the vector, and copies back with one foreach call.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _torch_compat
from .._formulas.arithmetic import Scalar
from .._rules.rule import state_dtype
from .backend import Bucket

# Elements joined at a time. This bounds temporary memory; on a CPU small parts are also faster.
CPU_PART = 2**21
DEVICE_PART = 2**26


class Part(NamedTuple):
    """Some tensors of a bucket that are computed on together."""

    columns: dict[str, list[Tensor]]
    span: slice
    lengths: list[int]
    flattens: bool  # if false it is one tensor, in its own shape

    def coefficients(self, record_type: Any, values: Sequence[Scalar]) -> Any:
        """Return a record of values that are shared, or repeated over each tensor's elements."""
        return record_type(*[spread(value, self.span, self.lengths) for value in values])


def parts(bucket: Bucket, flattens: bool = True) -> list[Part]:
    """Cut a bucket into runs that each fill at most one part, or hold one larger tensor."""
    lengths = [tensor.numel() for tensor in bucket.tensors]
    limit = CPU_PART if bucket.tensors[0].is_cpu else DEVICE_PART
    starts, filled = [0], 0
    for index, length in enumerate(lengths):
        if index and (not flattens or (filled and filled + length > limit)):
            starts.append(index)
            filled = 0
        filled += length
    spans = [slice(*ends) for ends in zip(starts, [*starts[1:], len(lengths)], strict=True)]
    return [
        Part({name: it[span] for name, it in bucket.columns.items()}, span, lengths[span], flattens)
        for span in spans
    ]


class Joined(Mapping[str, Tensor]):
    """A part's columns, each joined when it is first read. They may be views: do not write."""

    def __init__(self, part: Part, joined: dict[str, Tensor] | None = None) -> None:
        self.part, self._joined = part, joined or {}

    def __contains__(self, name: object) -> bool:
        return name in self.part.columns

    def __iter__(self) -> Iterator[str]:
        return iter(self.part.columns)

    def __len__(self) -> int:
        return len(self.part.columns)

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._joined:
            pieces = [
                it.reshape(-1) if self.part.flattens else it for it in self.part.columns[name]
            ]
            whole = pieces[0] if len(pieces) == 1 else torch.cat(pieces)
            self._joined[name] = whole.to(state_dtype(whole.dtype))
        return self._joined[name]

    def replaced(self, new: dict[str, Tensor]) -> "Joined":
        """Return these columns with some others in their place."""
        return Joined(self.part, {**self._joined, **new}) if new else self


def commit(old: Joined, new: dict[str, Tensor], flag: Tensor) -> None:
    """Write the new values back if the flag is set, without reading it."""
    # Choose all before writing any: an old vector may be a view of its tensor.
    chosen = {name: torch.where(flag, values, old[name]) for name, values in new.items()}
    for name, values in chosen.items():
        tensors = old.part.columns[name]
        pieces = values.to(tensors[0].dtype).reshape(-1).split([it.numel() for it in tensors])
        shaped = [piece.view(tensor.shape) for piece, tensor in zip(pieces, tensors, strict=True)]
        _torch_compat.foreach_copy_(tensors, shaped)


def spread(value: Scalar, span: slice, lengths: list[int]) -> Scalar:
    """Repeat each tensor's own coefficient over its elements; a shared one stays a scalar."""
    if not isinstance(value, Tensor) or value.dim() == 0:
        return value
    owns = value[span].unbind()
    if len(owns) == 1:
        return owns[0]
    return torch.cat([own.expand(length) for own, length in zip(owns, lengths, strict=True)])
