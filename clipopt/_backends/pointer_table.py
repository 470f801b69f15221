"""Tensors as addresses, for compiled kernels. Each address is checked in the step that uses it."""

import weakref
from collections.abc import Collection
from itertools import compress
from operator import not_
from typing import Any

import torch
from torch import Tensor

from .._methods.packing import PACKED
from .._methods.rule import Bucket, memory_order, state_dtype
from .._torch_compat import metadata_check
from .backend import Job, Unsupported

PLAIN_TYPES = frozenset({Tensor, torch.nn.Parameter})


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
        self._shapes = [tensor.shape for tensor in bucket.tensors]
        self._strides = list(map(Tensor.stride, bucket.tensors))
        self._freed: list[object] = []
        self._watches: list[object] = []
        if not all(map(_has_no_gaps, bucket.tensors)):
            raise Unsupported("a tensor has gaps in memory")
        for name, column in bucket.columns.items():
            if name != "grad":
                dtype = self.dtype if name == "param" else state_dtype(self.dtype)
                self._check(name, column, torch.int32 if name == PACKED.name else dtype)
                self.addresses[name] = self._addresses_of(name, column)
                if not all(map(_lie_alike, column, bucket.tensors)):
                    raise Unsupported(
                        f"a {name} has gaps in memory, or another layout than its parameter"
                    )
                storages = map(Tensor.untyped_storage, column)
                self._watches += [weakref.ref(storage, self._freed.append) for storage in storages]
        self._are_same_tensors = metadata_check(bucket.tensors)
        self._are_usable_grads = metadata_check([])

    def describes(self, bucket: Bucket) -> bool:
        """Say whether the bucket holds just the tensors that were checked."""
        columns, tensors = bucket.columns, bucket.tensors
        for name, addresses in self.addresses.items():
            if list(map(Tensor.data_ptr, columns.get(name, ()))) != addresses:
                return False
        if self._freed or len(columns) != len(self.addresses) + 1:
            return False
        if self._are_same_tensors(tensors):
            return True
        # That check also fails on changes that do not matter here, such as to requires_grad.
        is_same = (
            (tensors[0].dtype, tensors[0].device) == (self.dtype, self.device)
            and [tensor.shape for tensor in tensors] == self._shapes
            and list(map(Tensor.stride, tensors)) == self._strides
        )
        if is_same:
            self._are_same_tensors = metadata_check(tensors)
        return is_same

    def gradients(self, bucket: Bucket, grads: list[Any]) -> tuple[list[int], list[Tensor]]:
        """Return each gradient's address or 0, and the tensors there, which may be copies."""
        missing = [i for i in bucket.roles if grads[i] is None]
        grads = list(grads)
        for i in missing:
            grads[i] = bucket.tensors[i].detach()  # a stand-in that passes the checks
        if not self._are_usable_grads(grads):
            self._check("gradient", grads, self.dtype)
            for i, (grad, leader) in enumerate(zip(grads, bucket.tensors, strict=True)):
                if grad.is_neg() or not _lie_alike(grad, leader):
                    grads[i] = torch.empty_like(leader).copy_(grad.detach())
            self._are_usable_grads = metadata_check(grads)
        addresses = self._addresses_of("gradient", grads)
        for i in missing:
            addresses[i] = 0
        return addresses, grads

    def _check(self, name: str, tensors: list[Tensor], dtype: torch.dtype) -> None:
        is_here = {tensor.device for tensor in tensors} == {self.device}
        if not PLAIN_TYPES.issuperset(map(type, tensors)) or not is_here:
            raise Unsupported(f"a {name} is not a plain tensor on {self.device}")
        if {tensor.dtype for tensor in tensors} != {dtype}:
            raise Unsupported(f"a {name} is not {dtype}")
        if [tensor.shape for tensor in tensors] != self._shapes:
            raise Unsupported(f"a {name} has another size than its parameter")
        self._addresses_of(name, tensors)

    def _addresses_of(self, name: str, tensors: list[Tensor]) -> list[int]:
        addresses = list(map(Tensor.data_ptr, tensors))
        if 0 in addresses and any(compress(self.lengths, map(not_, addresses))):
            raise ValueError(f"a {name} has no storage")
        return addresses


def _has_no_gaps(tensor: Tensor) -> bool:
    return tensor.is_contiguous() or tensor.permute(memory_order(tensor)).is_contiguous()


def _lie_alike(tensor: Tensor, leader: Tensor) -> bool:
    """Say whether tensors of one shape have each element at the same offset."""
    if tensor.stride() == leader.stride():
        return True
    dims = zip(leader.shape, tensor.stride(), leader.stride(), strict=True)
    return not leader.numel() or all(size == 1 or one == other for size, one, other in dims)


def checked_addresses(
    job: Job, dtypes: Collection[torch.dtype]
) -> tuple[list[PointerTable], list[tuple[list[int], list[Tensor]]]]:
    """Return each bucket's table, which may be the last step's, and `PointerTable.gradients`."""
    known, tables, device_type = job.cache.get("pointer tables", ()), [], job.example.device.type
    for index, bucket in enumerate(job.buckets):
        is_known = index < len(known) and known[index].describes(bucket)
        table = known[index] if is_known else PointerTable(bucket)
        if table.device.type != device_type:
            raise Unsupported(f"a tensor is on {table.device}, and others on {device_type}")
        if table.dtype not in dtypes:
            raise Unsupported(f"it takes {', '.join(map(str, dtypes))}, not {table.dtype}")
        tables.append(table)
    job.cache["pointer tables"] = tables
    pairs = zip(tables, job.buckets, strict=True)
    return tables, [table.gradients(bucket, bucket.columns["grad"]) for table, bucket in pairs]


def note_writes(bucket: Bucket) -> None:
    """Tell autograd that the user's tensors changed. It cannot see writes through an address."""
    torch.autograd.graph.increment_version(bucket.updated(bucket.tensors))
