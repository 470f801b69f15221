"""Sorting a group's tensors into buckets, and the tensors that stand in for some of them."""

import math
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends.pointer_table import PLAIN_TYPES
from .._methods.clipping import NO_SAMPLE, SKETCH_SAMPLES, sample_offsets, spacing_for
from .._methods.rule import Bucket, State, memory_order
from .._torch_compat import local_tensor_of, local_view, placements_of
from .ranks import Shard, local_ranges, shard_of


class Traits(NamedTuple):
    """What tensors must have in common to share a bucket, besides device, dtype and sharding."""

    state: tuple[str, ...] = ()  # the names of their state tensors
    per_tensor: bool = False
    late: bool = False
    whitened: bool = False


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
            to_whiten=whole if traits.whitened else None,
        )


def plan_buckets(tensors: Sequence[Tensor], traits: Sequence[Traits | None]) -> list[BucketPlan]:
    """Sort the tensors that have traits, in an order that is the same on every rank."""
    plans: dict[tuple[object, ...], BucketPlan] = {}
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


# Parameters that share memory. They are stepped as one tensor, with their gradients summed.


class SharedMemory(NamedTuple):
    """Parameters that overlap. The first one's group and state serve all."""

    members: list[Tensor]
    whole: Tensor  # the first member if it covers the others, or else a flat view of them all

    def gradient(self) -> Tensor | None:
        """Return the gradient of `whole`, if any member has one."""
        grads = [(member, member.grad) for member in self.members if member.grad is not None]
        if not grads:
            return None
        total = self.whole.new_zeros(_span(self.whole))
        for member, grad in grads:
            _place_in(total, self.whole.data_ptr(), member).add_(grad.to_dense())
        return _place_in(total, self.whole.data_ptr(), self.whole)


def find_shared_memory(params: Iterable[Tensor]) -> list[SharedMemory]:
    """Return the sets of overlapping parameters, among parameters that are each listed once."""
    order = {param: index for index, param in enumerate(params) if _has_memory(param)}
    found = []
    for neighbours in _overlapping_ranges(order):
        for members in _overlapping_elements(neighbours):
            members.sort(key=lambda member: (-member.numel(), order[member]))
            found.append(SharedMemory(members, _whole(members)))
    return found


def _has_memory(param: Tensor) -> bool:
    return type(param) in PLAIN_TYPES and param.numel() > 0 and param.data_ptr() != 0


def _span(tensor: Tensor) -> int:
    """Return how many elements of memory lie from the first element to the last."""
    return 1 + sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))


def _end(tensor: Tensor) -> int:
    return tensor.data_ptr() + _span(tensor) * tensor.element_size()


def _place_in(buffer: Tensor, start: int, tensor: Tensor) -> Tensor:
    """Return the view of a buffer that stands for this tensor, if it mirrors memory from start."""
    offset = (tensor.data_ptr() - start) // tensor.element_size()
    return buffer.as_strided(tensor.shape, tensor.stride(), offset)


def _overlapping_ranges(params: Iterable[Tensor]) -> Iterator[list[Tensor]]:
    by_device = defaultdict(list)
    for param in params:
        by_device[param.device].append(param)
    for tensors in by_device.values():
        runs: list[list[Tensor]] = []
        end = 0
        for tensor in sorted(tensors, key=Tensor.data_ptr):
            if tensor.data_ptr() >= end:
                runs.append([])
            runs[-1].append(tensor)
            end = max(end, _end(tensor))
        yield from (run for run in runs if len(run) > 1)


def _overlapping_elements(neighbours: list[Tensor]) -> list[list[Tensor]]:
    """Split tensors whose ranges overlap. Columns of one matrix interleave, but share nothing."""
    if len({tensor.dtype for tensor in neighbours}) > 1:
        raise ValueError("parameters of different dtypes share memory; give each its own (clone)")
    start = neighbours[0].data_ptr()
    length = (max(map(_end, neighbours)) - start) // neighbours[0].element_size()
    last_writer = torch.full((length,), -1, dtype=torch.int32, device=neighbours[0].device)
    sets: list[set[int]] = []
    for index, tensor in enumerate(neighbours):
        cells = _place_in(last_writer, start, tensor)
        joined = {index, *cells.unique().tolist()} - {-1}
        cells.fill_(index)
        joined = joined.union(*(other for other in sets if other & joined))
        sets = [*(other for other in sets if not other & joined), joined]
    return [[neighbours[i] for i in sorted(indices)] for indices in sets if len(indices) > 1]


def _whole(members: list[Tensor]) -> Tensor:
    first = min(members, key=Tensor.data_ptr)
    length = (max(map(_end, members)) - first.data_ptr()) // first.element_size()
    covered = torch.zeros(length, dtype=torch.bool, device=first.device)
    for member in members:
        _place_in(covered, first.data_ptr(), member).fill_(True)
    if covered.sum() == members[0].numel():
        return members[0]
    if not covered.all():
        raise ValueError(
            "some parameters overlap in part, with gaps between their elements; give the "
            "optimizer one parameter that holds them all, and take views of it in forward()"
        )
    return first.detach().as_strided((length,), (1,), first.storage_offset())


# A step on only those rows of a parameter that its sparse gradient has.


def gather_used_rows(bucket: Bucket) -> None:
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
            bucket.sample_offsets[place] = _offsets_in_rows(grad)


def scatter_used_rows(bucket: Bucket) -> None:
    """Write the rows back."""
    for whole, rows, values in bucket.used_rows:
        whole.index_put_(rows, values)


def _offsets_in_rows(grad: Tensor) -> "array[int]":
    """Return where the samples of the whole tensor's sketch lie among the used rows."""
    offsets, rows = array("q", [NO_SAMPLE] * SKETCH_SAMPLES), _flat_rows(grad)
    width, spacing = math.prod(grad.shape[grad.sparse_dim() :]), spacing_for(grad.numel())
    if len(rows) and width:
        elements = torch.arange(0, grad.numel(), spacing, device=grad.device)
        row = elements // width
        places = torch.searchsorted(rows, row).clamp_(max=len(rows) - 1)
        found = torch.where(rows[places] == row, places * width + elements % width, NO_SAMPLE)
        offsets[: len(found)] = array("q", found.tolist())
    return offsets


def _flat_rows(grad: Tensor) -> Tensor:
    rows, *others = grad.indices()
    for size, index in zip(grad.shape[1:], others, strict=False):
        rows = rows * size + index
    return rows
