"""Tensors of any size, handled in parts of a bounded one.

A large tensor is cut into views, which bounds temporary memory and on a CPU keeps it in the cache.
Small tensors are joined in one vector, which costs a copy each way but saves launches. torch's
foreach operations cannot serve: they neither drop a NaN nor compare.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ... import _torch_compat
from ..._methods import packing
from ..._methods.arithmetic import Scalar
from ..._methods.packing import PACKED
from ..._methods.rule import Bucket, state_dtype
from ..host import can_read


class Sizes(NamedTuple):
    """In bytes of one column."""

    largest_part: int
    joined_below: int


ON_CPU = Sizes(largest_part=2**20, joined_below=2**17)
ON_DEVICE = Sizes(largest_part=2**25, joined_below=2**18)


@dataclass
class Part:
    """Some small tensors of a bucket, or a piece of one tensor."""

    columns: dict[str, list[Tensor]]
    tensors: list[int]  # their places in the bucket
    lengths: list[int]
    _owners: Tensor | None = None

    def spread(self, values: Tensor, of_bucket: bool = True) -> Tensor:
        """Repeat each tensor's value over its elements. They are the bucket's, or this part's."""
        places = self.tensors if of_bucket else range(len(self.tensors))
        if len(places) == 1:
            return values[places[0]]
        if not can_read(values):
            each = values.unbind()
            return torch.cat([each[i].expand(n) for i, n in zip(places, self.lengths, strict=True)])
        if self._owners is None:
            lengths = values.new_tensor(self.lengths, dtype=torch.int32)
            self._owners = torch.repeat_interleave(lengths)
        selected = values[values.new_tensor(places, dtype=torch.int64)] if of_bucket else values
        return selected.index_select(0, self._owners)


def parts(
    bucket: Bucket, places: Sequence[int], names: Collection[str], is_elementwise: bool = True
) -> list[Part]:
    """Cut some tensors and columns into parts. Unless the work is elementwise, each is a tensor."""
    leader = bucket.tensors[0]
    sizes = ON_CPU if leader.is_cpu and not torch.compiler.is_compiling() else ON_DEVICE
    limit, joined_below = (size // state_dtype(leader.dtype).itemsize for size in sizes)
    lengths, found = {i: bucket.tensors[i].numel() for i in places}, []
    names = [name for name in bucket.columns if name in names]
    runs: list[list[int]] = []
    filled = limit + 1
    for i, length in lengths.items():
        if is_elementwise and length < joined_below:
            if filled + length > limit:
                runs.append([])
                filled = 0
            runs[-1].append(i)
            filled += length
            continue
        whole = [bucket.columns[name][i] for name in names]
        for piece in _cut(whole, limit) if is_elementwise else [whole]:
            columns = {name: [view] for name, view in zip(names, piece, strict=True)}
            found.append(Part(columns, [i], [piece[0].numel()]))
    for run in runs:
        found.append(Part(bucket.selected(run, names), run, [lengths[j] for j in run]))
    return found


def _cut(tensors: list[Tensor], limit: int) -> list[Any]:
    """Return matching views of tensors of one shape, none longer than the limit."""
    if tensors[0].numel() <= limit:
        return [tensors]
    if all(tensor.is_contiguous() for tensor in tensors):
        tensors = [tensor.view(-1) for tensor in tensors]
    rows = limit // tensors[0][0].numel()
    if rows:
        return list(zip(*[tensor.split(rows) for tensor in tensors], strict=True))
    by_row = zip(*[tensor.unbind() for tensor in tensors], strict=True)
    return [piece for row in by_row for piece in _cut(list(row), limit)]


class Joined(Mapping[str, Tensor]):
    """A part's columns, each joined when it is first read. They may be views: do not write."""

    def __init__(self, part: Part, joined: dict[str, Tensor] | None = None) -> None:
        self.part, self._joined = part, joined or {}

    def __contains__(self, name: object) -> bool:
        columns = self.part.columns
        return name in columns or (name in packing.CONTENTS and PACKED.name in columns)

    def __iter__(self) -> Iterator[str]:
        return iter(self.part.columns)

    def __len__(self) -> int:
        return len(self.part.columns)

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._joined and name not in self.part.columns and name in self:
            words = self[PACKED.name]
            is_z = name == "z"
            found = packing.lead_in(words).add_(self["y"]) if is_z else packing.moment_in(words)
            self._joined[name] = found
        elif name not in self._joined:
            pieces = self.part.columns[name]
            whole = pieces[0] if len(pieces) == 1 else _torch_compat.flatten_tensors(pieces)
            self._joined[name] = (
                whole if name == PACKED.name else whole.to(state_dtype(whole.dtype))
            )
        return self._joined[name]

    def replaced(self, new: dict[str, Tensor]) -> "Joined":
        """Return these columns with some others in their place."""
        return Joined(self.part, {**self._joined, **new}) if new else self

    def destinations(self) -> dict[str, Tensor]:
        """Return the tensors that are their own columns, and so can be written directly."""
        return {
            name: pieces[0]
            for name, pieces in self.part.columns.items()
            if len(pieces) == 1 and pieces[0].dtype == state_dtype(pieces[0].dtype)
        }

    def commit(self, new: dict[str, Tensor], flag: Tensor | Literal[True]) -> None:
        """Write new values back if the flag is set, without reading a flag that is a tensor."""
        columns = self.part.columns
        if PACKED.name in columns and PACKED.name not in new:
            new = {**new, PACKED.name: packing.pack(new["z"] - new["y"], self["second_moment"])}
        new = {
            name: new[name] for name in new if name in columns and new[name] is not columns[name][0]
        }
        # One column's new value may be another's old one, which is about to be overwritten.
        olds = [columns[name][0] for name in new]
        new = {
            name: values.clone() if any(values is old for old in olds) else values
            for name, values in new.items()
        }
        for name, values in new.items():
            tensors = columns[name]
            if flag is not True and self[name] is tensors[0] and not torch.compiler.is_compiling():
                torch.where(flag, values, tensors[0], out=tensors[0])
                continue
            values = values if flag is True else torch.where(flag, values, self[name])
            if len(tensors) == 1:
                tensors[0].copy_(values)
            else:
                values = values.expand(sum(self.part.lengths)).to(tensors[0].dtype).contiguous()
                _torch_compat.foreach_copy_(tensors, _torch_compat.unflatten(values, tensors))


class Spread:
    """A record of coefficients as one part sees them. Those that it never reads cost nothing."""

    def __init__(self, part: Part, values: dict[str, Scalar]) -> None:
        self._part, self._values = part, values

    def __getattr__(self, name: str) -> Scalar:
        value = self._values[name]
        if isinstance(value, Tensor) and value.dim():
            value = self._part.spread(value)
        setattr(self, name, value)
        return value
