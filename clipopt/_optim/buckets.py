"""Sorting a group's tensors, whatever their kind, into buckets that a backend can take."""

from array import array
from collections.abc import Iterable
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends.backend import Bucket, State
from .._backends.pointer_table import PLAIN_TYPES
from .._formulas.sketch import sample_offsets
from .._torch_compat import is_dtensor
from .distributed import local_ranges, shard_of

_kind_of, _layout_of = attrgetter("dtype", "device"), attrgetter("layout")


class Member(NamedTuple):
    """One parameter, on its way into a bucket. Four of the flags are those of `Bucket`."""

    param: Tensor
    columns: dict[str, Tensor]
    state: State
    per_tensor: bool
    late: bool = False
    idle: bool = False
    frozen: bool = False
    whitened: bool = False


def are_ordinary(params: list[Tensor]) -> bool:
    """Say whether the tensors can form one bucket just as they are."""
    return (
        PLAIN_TYPES.issuperset(map(type, params))
        and len(set(map(_kind_of, params))) == 1
        and not params[0].is_complex()
        and all(map(Tensor.is_contiguous, params))
    )


def are_dense(grads: list[Any]) -> bool:
    """Say whether every gradient is there, and none is sparse."""
    return type(None) not in map(type, grads) and set(map(_layout_of, grads)) == {torch.strided}


def sort_into_buckets(group: int, members: Iterable[Member]) -> list[Bucket]:
    """Return the buckets of one group, in an order that is the same on every rank."""
    buckets: dict[tuple[Any, ...], Bucket] = {}
    for member in members:
        leader, shard = next(iter(member.columns.values())), shard_of(member.param)
        flags = {name: getattr(member, name) for name in ("per_tensor", "late", "idle", "frozen")}
        key = (_kind_of(leader), shard, *member.columns, *flags.values(), member.whitened)
        if key not in buckets:
            columns: dict[str, list[Tensor]] = {name: [] for name in member.columns}
            buckets[key] = Bucket(group, columns, params=[], states=[], shard=shard, **flags)
        bucket = buckets[key]
        for name, view in local_views(member.columns).items():
            bucket.columns[name].append(view)
        if (offsets := _sample_offsets(leader)) is not None:
            bucket.sample_offsets[len(bucket.params)] = offsets
        bucket.params.append(member.param)
        bucket.states.append(member.state)
        if member.whitened:
            bucket.matrices.append((member.columns["param"], member.columns["grad"]))
    return list(buckets.values())


def local_view(tensor: Any) -> Tensor:
    """Return the elements that this rank holds, as real numbers, outside autograd."""
    if is_dtensor(tensor):
        with torch.no_grad():
            tensor = tensor.to_local()
    tensor = tensor.detach()
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def aligned_grad(param: Any, grad: Any) -> Tensor:
    """Return the gradient laid out over the ranks as its parameter is."""
    if is_dtensor(grad) and grad.placements != param.placements:
        return grad.redistribute(placements=param.placements)
    return grad


def local_views(columns: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return the `local_view` of one parameter's tensors, in the order of the first's memory."""
    views = {name: local_view(tensor) for name, tensor in columns.items()}
    leader = next(iter(views.values()))
    if leader.is_contiguous() or any(view.shape != leader.shape for view in views.values()):
        return views
    # Ordered as they lie in memory, channels_last and transposed tensors are contiguous.
    order = _memory_order(leader)
    return {name: view.permute(order) for name, view in views.items()}


def _memory_order(view: Tensor) -> tuple[int, ...]:
    dims = range(view.dim())
    return tuple(dims if view.is_contiguous() else sorted(dims, key=view.stride, reverse=True))


def _sample_offsets(tensor: Tensor) -> "array[int] | None":
    """Return where `local_views` has the samples of the sketch, unless the tensor is plain."""
    ranges = local_ranges(tensor)
    if ranges is None and tensor.is_contiguous():
        return None
    view = local_view(tensor)
    whole = tuple(view.shape if ranges is None else (*tensor.shape, *view.shape[tensor.dim() :]))
    ranges = ranges or ()
    return sample_offsets(whole, (*ranges, *map(range, whole[len(ranges) :])), _memory_order(view))
