"""Tensors as addresses, for compiled kernels. Each address is checked in the step that uses it."""

from operator import attrgetter

import torch
from torch import Tensor

from .._rules.rule import state_dtype
from .backend import Bucket, Unsupported

PLAIN_TYPES = frozenset({Tensor, torch.nn.Parameter})

# Mapped over a list, these run no Python code for each tensor.
_dtype_of, _is_cpu = attrgetter("dtype"), attrgetter("is_cpu")


class PointerTable:
    """The addresses of a bucket's parameters and state, which have passed every check.

    It keeps their memory alive, so no other tensor can turn up at these addresses, and a later
    step that finds the same addresses can skip the other checks.
    """

    def __init__(self, bucket: Bucket) -> None:
        self.dtype = bucket.tensors[0].dtype
        self.lengths = list(map(Tensor.numel, bucket.tensors))
        self.addresses: dict[str, list[int]] = {}
        self._keep_alive: list[Tensor] = []
        for name, column in bucket.columns.items():
            if name != "grad":
                dtype = self.dtype if name == "param" else state_dtype(self.dtype)
                self.addresses[name] = self._check(name, column, dtype)
                if not all(map(Tensor.is_contiguous, column)):
                    raise Unsupported(
                        f"a {name} has gaps in memory, or another layout than its parameter"
                    )
                self._keep_alive += map(Tensor.detach, column)

    def describes(self, bucket: Bucket) -> bool:
        """Say whether the bucket holds just the tensors that were checked."""
        columns, tensors = bucket.columns, bucket.tensors
        for name, addresses in self.addresses.items():
            if list(map(Tensor.data_ptr, columns.get(name, ()))) != addresses:
                return False
        return (
            len(columns) == len(self.addresses) + ("grad" in columns)
            and tensors[0].dtype == self.dtype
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
        if not PLAIN_TYPES.issuperset(map(type, tensors)) or not all(map(_is_cpu, tensors)):
            raise Unsupported(f"a {name} is not a plain CPU tensor")
        if set(map(_dtype_of, tensors)) != {dtype}:
            raise Unsupported(f"a {name} is not {dtype}")
        if list(map(Tensor.numel, tensors)) != self.lengths:
            raise Unsupported(f"a {name} has another size than its parameter")
        return list(map(Tensor.data_ptr, tensors))
