"""A step's tensors: in rounds that each take one exchange between ranks, and in batches."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from .. import _torch_compat
from .._backends.torch_ops import flat
from .._methods.rule import Bucket, State, state_dtype
from .._torch_compat import real_shape
from . import whitening
from .assignment import Owners, Parts, parts_for, sole_owner
from .sharing import Unshared, sharing_of
from .state import DELAY, OWNERS, STEPS
from .whitening import AMPLIFICATION, Layout, Side, layout_of


@dataclass(slots=True, eq=False)
class Item:
    """One tensor that the step updates."""

    bucket: int  # by its order among the preconditioner's
    place: int
    param: Tensor  # and ``grad``: before they were made local
    grad: Tensor
    local: Tensor  # the parameter, as the backend has it
    state: State
    layout: Layout

    @property
    def owners(self) -> Owners:
        """Of its blocks."""
        return self.state[OWNERS]

    @property
    def is_divided(self) -> bool:
        """Whether its blocks have several owners."""
        return sole_owner(self.owners) is None

    @property
    def learning(self) -> tuple[Side, ...]:
        """The sides whose covariance this step updates."""
        return whitening.sides_learning(self.layout, self.state[STEPS])

    @property
    def due(self) -> tuple[Side, ...]:
        """The sides that this step decomposes."""
        return whitening.sides_due(self.layout, self.state[STEPS], self.state[DELAY])

    @property
    def first_sides(self) -> list[Side]:
        """For each side that learns, the one whose owners first need the gradient."""
        return [self.layout.other(side) or side for side in self.learning]

    @property
    def last_side(self) -> Side:
        """The side whose owners end up with the whitened gradient."""
        return self.learning[-1]

    def parts_for(self, side: Side) -> Parts:
        """Return where it must be, to be multiplied on one side."""
        return parts_for(self.layout, self.owners, side)


def items_of(buckets: Sequence[Bucket]) -> list[Item]:
    """Return the tensors of some buckets, in an order that is the same on every rank."""
    items = []
    for index, bucket in enumerate(buckets):
        assert bucket.to_whiten is not None
        params, grads = bucket.to_whiten["param"], bucket.to_whiten["grad"]
        for i in bucket.places():
            layout = layout_of(real_shape(params[i]))
            local, state = bucket.tensors[i], bucket.states[i]
            items.append(Item(index, i, params[i], grads[i], local, state, layout))
    return items


def rounds(
    items: Iterable[Item], replicas: ProcessGroup | None
) -> Iterator[tuple[Unshared, list[Item]]]:
    """Yield the tensors that travel together. Unshared ones go in batches, to bound the copies."""
    kinds = _sorted_by(items, lambda item: (sharing_of(item.param, replicas), item.local.dtype))
    for (sharing, _), alike in kinds.items():
        for together in batches(alike) if sharing.group is None else [alike]:
            yield sharing, together


def batches(
    items: Iterable[Item], kind_of: Callable[[Item], Hashable] = lambda item: None
) -> Iterator[list[Item]]:
    """Yield tensors that have one shape, device and kind, and fit in a part."""
    kinds = _sorted_by(
        items, lambda item: (real_shape(item.param), item.local.device, kind_of(item))
    )
    for (shape, device, _), alike in kinds.items():
        layout = layout_of(shape)
        sizes = flat.ON_CPU if device.type == "cpu" else flat.ON_DEVICE
        # A batch copies its state, which for a small matrix is larger than the gradient.
        elements = max(layout.matrices * layout.rows * layout.columns, layout.block_elements)
        count = max(sizes.largest_part // (elements * torch.float32.itemsize), 1)
        yield from (alike[first : first + count] for first in range(0, len(alike), count))


def as_batch(wholes: Sequence[Tensor], leader: Item) -> Tensor:
    """Return whole tensors as ``[tensors, matrices, rows, columns]``. It may be a view."""
    batch = _stacked(list(wholes)).reshape(len(wholes), *leader.layout[:3])
    return batch.to(leader.local.device, state_dtype(leader.local.dtype))


def as_wholes(batch: Tensor, leader: Item, is_shared: bool) -> Sequence[Tensor]:
    """Undo `as_batch`. Results that stay on this rank have the leader's strides."""
    shape, local = real_shape(leader.param), leader.local
    batch = batch.to(local.dtype)
    if is_shared or local.shape != shape or local.is_contiguous():
        return batch.contiguous().unbind()
    batch = batch.reshape(len(batch), *shape)
    strides = shape.numel(), *torch.empty_like(local, device="meta").stride()
    return batch.new_empty_strided(batch.shape, strides).copy_(batch).unbind()


def joined_state(batch: Sequence[Item], names: Iterable[str]) -> dict[str, Tensor]:
    """Return state tensors as whitening.py takes them: views for one tensor, and else copies."""
    joined = {name: _stacked([item.state[name] for item in batch]) for name in names}
    leading = len(batch), batch[0].layout.matrices, -1
    return {
        name: values if name == AMPLIFICATION else values.view(*leading, *values.shape[-2:])
        for name, values in joined.items()
    }


def store_state(batch: Sequence[Item], joined: dict[str, Tensor], names: Iterable[str]) -> None:
    """Write back the named results of `joined_state`."""
    for name in names if len(batch) > 1 else ():
        column = [item.state[name] for item in batch]
        new = joined[name].view(len(batch), *column[0].shape)
        _torch_compat.foreach_copy_(column, list(new.unbind()))


def _stacked(tensors: list[Tensor]) -> Tensor:
    return tensors[0][None] if len(tensors) == 1 else torch.stack(tensors)


def _sorted_by(items: Iterable[Item], kind_of: Callable[[Item], Any]) -> dict[Any, list[Item]]:
    kinds: dict[Any, list[Item]] = {}
    for item in items:
        kinds.setdefault(kind_of(item), []).append(item)
    return kinds
