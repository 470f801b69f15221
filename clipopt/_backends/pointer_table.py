"""Tensors as addresses, for compiled kernels. Each address is checked in the step that uses it."""

import weakref
from collections.abc import Collection
from operator import attrgetter

import torch
from torch import Tensor

from .._rules.rule import state_dtype
from .backend import Bucket, Cache, Unsupported

PLAIN_TYPES = frozenset({Tensor, torch.nn.Parameter})

# Mapped over a list, these run no Python code for each tensor.
_dtype_of, _device_of, _is_cpu = attrgetter("dtype"), attrgetter("device"), attrgetter("is_cpu")


class PointerTable:
    """The addresses of a bucket's parameters and state, which have passed every check.

    Until some of their memory is freed no other tensor can turn up at these addresses, so a later
    step that finds the same addresses can skip the other checks. It keeps no memory alive, since
    users move state off a GPU to make room.
    """

    def __init__(self, bucket: Bucket) -> None:
        self.dtype, self.device = bucket.tensors[0].dtype, bucket.tensors[0].device
        self.lengths = list(map(Tensor.numel, bucket.tensors))
        self.addresses: dict[str, list[int]] = {}
        self._freed: list[object] = []
        self._watches: list[object] = []
        for name, column in bucket.columns.items():
            if name != "grad":
                dtype = self.dtype if name == "param" else state_dtype(self.dtype)
                self.addresses[name] = self._check(name, column, dtype)
                if not all(map(Tensor.is_contiguous, column)):
                    raise Unsupported(
                        f"a {name} has gaps in memory, or another layout than its parameter"
                    )
                storages = map(Tensor.untyped_storage, column)
                self._watches += [weakref.ref(it, self._freed.append) for it in storages]

    def describes(self, bucket: Bucket) -> bool:
        """Say whether the bucket holds just the tensors that were checked."""
        columns, tensors = bucket.columns, bucket.tensors
        for name, addresses in self.addresses.items():
            if list(map(Tensor.data_ptr, columns.get(name, ()))) != addresses:
                return False
        return (
            not self._freed
            and len(columns) == len(self.addresses) + ("grad" in columns)
            and (tensors[0].dtype, tensors[0].device) == (self.dtype, self.device)
            and list(map(Tensor.numel, tensors)) == self.lengths
            and all(map(Tensor.is_contiguous, tensors))
        )

    def with_gradients(self, bucket: Bucket) -> tuple[dict[str, list[int]], list[Tensor]]:
        """Return all addresses, and the gradients that they point to, which may be copies."""
        grads = bucket.columns.get("grad", [])
        if any(map(Tensor.is_neg, grads)) or not all(map(Tensor.is_contiguous, grads)):
            if "param" not in bucket.columns:
                raise Unsupported("a gradient that is clipped in place has gaps in memory")
            grads = [grad.resolve_neg().contiguous() for grad in grads]
        if not grads:
            return self.addresses, grads
        return {"grad": self._check("gradient", grads, self.dtype), **self.addresses}, grads

    def _check(self, name: str, tensors: list[Tensor], dtype: torch.dtype) -> list[int]:
        if self.device.type == "cpu":
            is_here = all(map(_is_cpu, tensors))
        else:
            is_here = set(map(_device_of, tensors)) == {self.device}
        if not PLAIN_TYPES.issuperset(map(type, tensors)) or not is_here:
            raise Unsupported(f"a {name} is not a plain tensor on {self.device}")
        if set(map(_dtype_of, tensors)) != {dtype}:
            raise Unsupported(f"a {name} is not {dtype}")
        if list(map(Tensor.numel, tensors)) != self.lengths:
            raise Unsupported(f"a {name} has another size than its parameter")
        addresses = list(map(Tensor.data_ptr, tensors))
        if 0 in addresses and any(
            n and not at for n, at in zip(self.lengths, addresses, strict=True)
        ):
            raise ValueError(f"a {name} has no storage")
        return addresses


def pointer_tables(
    buckets: list[Bucket], cache: Cache, device_type: str, dtypes: Collection[torch.dtype]
) -> list[PointerTable]:
    """Return a table for each bucket: that of the last step, if it still describes it."""
    known, tables = cache.get("pointer tables", ()), []
    for index, bucket in enumerate(buckets):
        is_known = index < len(known) and known[index].describes(bucket)
        table = known[index] if is_known else PointerTable(bucket)
        if table.device.type != device_type:
            raise Unsupported(f"a tensor is on {table.device}, and others on {device_type}")
        if table.dtype not in dtypes:
            raise Unsupported(f"it takes {', '.join(map(str, dtypes))}, not {table.dtype}")
        tables.append(table)
    cache["pointer tables"] = tables
    return tables


def note_writes(bucket: Bucket) -> None:
    """Tell autograd of an update, since it cannot see writes through an address."""
    written = [] if "param" in bucket.columns else bucket.columns["grad"]
    for name, column in bucket.columns.items():
        written = written if name == "grad" else written + column
    torch.autograd.graph.increment_version(written)
