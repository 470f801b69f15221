"""Sorting a group's tensors, whatever their kind, into batches that a kernel can take."""

from collections.abc import Callable, Sequence
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._formulas.records import Settings
from .._kernels.batch import Batch
from .._kernels.fused import PLAIN_TYPES
from .sharding import Shard, is_dtensor, shard_of

State = dict[str, Any]

_kind_of = attrgetter("dtype", "device")
_layout_of = attrgetter("layout")


class Parcel(NamedTuple):
    """A batch, with the tensors and the dicts that it was made from."""

    batch: Batch
    owners: list[Tensor]
    states: list[State]
    shard: Shard | None


def local_view(tensor: Any) -> Tensor:
    """Return the entries that this rank holds, as real numbers, outside autograd."""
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


def pack(
    settings: Settings,
    params: list[Tensor],
    grads: list[Tensor],
    states: list[State],
    names_for: Callable[[torch.dtype], Sequence[str]],
    ordinary: bool,
) -> list[Parcel]:
    """Return the parcels of one group.

    ``names_for`` gives the state that a dtype has, and ``ordinary`` is `are_ordinary`'s answer.
    """
    if ordinary and set(map(_layout_of, grads)) == {torch.strided}:
        columns = {n: list(map(itemgetter(n), states)) for n in names_for(params[0].dtype)}
        return [Parcel(Batch(settings, params, grads, columns), params, states, None)]
    parcels: dict[tuple[Any, ...], Parcel] = {}
    for param, grad, state in zip(params, grads, states, strict=True):
        shard, names = shard_of(param), names_for(param.dtype)
        key = (_kind_of(param), shard)
        if key not in parcels:
            views: list[Tensor] = []
            batch = Batch(settings, views, views if grads is params else [], {n: [] for n in names})
            parcels[key] = Parcel(batch, [], [], shard)
        dense = aligned_grad(param, grad if grad.layout == torch.strided else grad.to_dense())
        _append(parcels[key], param, dense, state)
    return list(parcels.values())


def are_ordinary(params: list[Tensor]) -> bool:
    """Say whether the tensors can form one batch just as they are."""
    return (
        PLAIN_TYPES.issuperset(map(type, params))
        and len(set(map(_kind_of, params))) == 1
        and not params[0].is_complex()
        and all(map(Tensor.is_contiguous, params))
    )


def _append(parcel: Parcel, param: Tensor, grad: Tensor, state: State) -> None:
    batch = parcel.batch
    views = [local_view(t) for t in (param, *(state[name] for name in batch.state), grad)]
    if not views[0].is_contiguous():
        # Ordered as they lie in memory, channels_last and transposed tensors are contiguous.
        order = sorted(range(views[0].dim()), key=views[0].stride, reverse=True)
        views = [view.permute(order) for view in views]
    for column, view in zip((batch.params, *batch.state.values()), views, strict=False):
        column.append(view)
    if batch.grads is not batch.params:
        batch.grads.append(views[-1])
    parcel.owners.append(param)
    parcel.states.append(state)
