"""Sorting a group's tensors into buckets, once, and filling those at each step."""

from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._formulas.sketch import sample_offsets
from .._interfaces.tensors import Bucket, State, memory_order
from .._torch_compat import local_tensor_of, local_view, placements_of
from .ranks import Shard, local_ranges, shard_of


class Traits(NamedTuple):
    """What tensors must have in common to share a bucket, besides device, dtype and sharding."""

    state: tuple[str, ...] = ()  # the names of their state tensors
    per_tensor: bool = False
    late: bool = False
    preconditioned: bool = False


@dataclass(slots=True)
class BucketPlan:
    """Which of a group's tensors form a bucket. It holds none of their memory."""

    traits: Traits
    shard: Shard | None
    to_local: Callable[[Tensor], Tensor] | None  # None if the tensors serve as they are
    places: list[int] = field(default_factory=list)  # in the group
    sample_offsets: dict[int, "array[int]"] = field(default_factory=dict)

    def pick(self, of_group: list[Any]) -> list[Any]:
        """Return the bucket's items of a list that has one for each of the group's tensors."""
        if len(self.places) == len(of_group):
            return of_group
        return list(map(of_group.__getitem__, self.places))

    def bucket(
        self, group: int, params: list[Tensor], states: list[State], columns: dict[str, list[Any]]
    ) -> Bucket:
        """Return the bucket of this step. The arguments have been picked."""
        traits, whole = self.traits, columns
        if (to_local := self.to_local) is not None:
            columns = {
                name: [None if tensor is None else to_local(tensor) for tensor in column]
                for name, column in columns.items()
            }
        return Bucket(
            group,
            columns,
            params,
            states,
            traits.per_tensor,
            traits.late,
            shard=self.shard,
            sample_offsets=self.sample_offsets,
            to_precondition=whole if traits.preconditioned else None,
        )


def plan_buckets(tensors: Sequence[Tensor], traits: Sequence[Traits | None]) -> list[BucketPlan]:
    """Sort the tensors that have traits, in an order that is the same on every rank."""
    plans: dict[tuple[Any, ...], BucketPlan] = {}
    for place, (tensor, of_tensor) in enumerate(zip(tensors, traits, strict=True)):
        if of_tensor is None:
            continue
        shard = shard_of(tensor)
        key = tensor.dtype, tensor.device, shard, of_tensor
        if key not in plans:
            to_local = local_view if tensor.is_complex() else shard and local_tensor_of
            plans[key] = BucketPlan(of_tensor, shard, to_local)
        plan = plans[key]
        if (offsets := _sample_offsets(tensor)) is not None:
            plan.sample_offsets[len(plan.places)] = offsets
        plan.places.append(place)
    return list(plans.values())


def are_dense(grads: list[Any]) -> bool:
    """Say whether no gradient is sparse. Some may be ``None``."""
    return {grad.layout for grad in grads if grad is not None} <= {torch.strided}


def aligned_grad(grad: Any, shard: Shard | None) -> Any:
    """Return a gradient laid out over the ranks as its parameter is."""
    if grad is None or shard is None or placements_of(grad) == shard.placements:
        return grad
    return grad.redistribute(placements=shard.placements)


def _sample_offsets(tensor: Tensor) -> "array[int] | None":
    """Return where the samples of the sketch lie in memory, unless the tensor is plain."""
    ranges = local_ranges(tensor)
    if ranges is None and tensor.is_contiguous():
        return None
    view = local_view(tensor)
    whole = tuple(view.shape if ranges is None else (*tensor.shape, *view.shape[tensor.dim() :]))
    ranges = ranges or ()
    return sample_offsets(whole, (*ranges, *map(range, whole[len(ranges) :])), memory_order(view))
