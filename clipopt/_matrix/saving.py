"""Saving a tensor's whitening state, and reading it back on any number of ranks."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._interfaces.tensors import State
from .._state.state_tensors import real_shape
from . import entries
from .entries import KEYS, OWNERS, STARTS, STEPS, shape_held, whole_shapes
from .layout import layout_of
from .sharing import Replicas, Shards, gathered, sharded, sharing_of
from .whitening import AMPLIFICATION


class Span(NamedTuple):
    """A run of a state tensor's elements."""

    start: int
    values: Tensor  # a vector

    def take(self, wanted: range) -> Tensor | None:
        """Return some elements, or ``None`` unless it has them all."""
        first, stop = wanted.start - self.start, wanted.stop - self.start
        if first < 0 or stop > len(self.values):
            return None
        return self.values if len(wanted) == len(self.values) else self.values[first:stop].clone()


class _Blocks(Tensor):
    """A tensor that keeps its attributes when ``async_save`` sends it to another process."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        plain = self.as_subclass(Tensor)  # so that ``torch.load`` needs no class of ours
        vars(plain).update(vars(self))
        return plain.__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        copy = self.clone()
        vars(copy).update(vars(self))
        return copy


def saved(param: Any, state: State, replicas: Any, whole: bool) -> State:
    """Return a copy of the state as it is saved.

    Under FSDP2 the tensors become DTensors, so that torch can gather and reshard them.
    """
    layout, sharing = layout_of(real_shape(param)), sharing_of(param, replicas)
    result = {name: value for name, value in state.items() if name == STEPS or name not in KEYS}
    spans = entries.spans(layout, state[OWNERS], sharing.rank)
    is_merged = isinstance(sharing, Shards) or (isinstance(sharing, Replicas) and whole)
    if is_merged and sharing.rank != state[OWNERS][0][0]:
        spans[AMPLIFICATION] = range(0)  # every rank has that of a divided tensor
    for name, shape in whole_shapes(layout).items():
        span = spans[name]
        if is_merged:
            merged = state[AMPLIFICATION].new_zeros(math.prod(shape))
            merged[span.start : span.stop] = state[name].flatten()[: len(span)]
            result[name] = sharing.merged(merged).view(shape)
            if isinstance(sharing, Shards) and shape:
                rows = [how if how.is_replicate() else type(how)(0) for how in param.placements]
                result[name] = sharded(result[name], param.device_mesh, rows)
        elif span:
            result[name] = as_saved(state[name], span, shape)
    return result


def as_saved(values: Tensor, span: range, shape: tuple[int, ...]) -> Tensor:
    """Return a span of a state tensor: if it is not all, as a ``CheckpointableTensor``."""
    values = values.view(shape_held(shape, span))
    if values.shape == shape:
        return values
    blocks = values.cpu().as_subclass(_Blocks)  # offloading would drop the attributes
    vars(blocks).update(
        global_shape=shape,
        global_offsets=((span.start // math.prod(shape[1:]), 0, 0),),
        local_offsets=((0, 0, 0),),
        local_sizes=(tuple(values.shape),),
    )
    return blocks


def read(old: State, shape: torch.Size) -> dict[str, Span]:
    """Return what a live or a saved state has of each of the layout's tensors."""
    shapes, found = whole_shapes(layout_of(shape)), {}
    starts = dict(zip(shapes, old.get(STARTS) or (), strict=False))
    for name, whole in shapes.items():
        if isinstance(old.get(name), Tensor) and old[name].numel():
            values, metadata = gathered(old[name]).as_subclass(Tensor), vars(old[name])
            saved_shape = tuple(metadata.get("global_shape", values.shape))
            if not starts and saved_shape != whole:
                raise ValueError(
                    f"the whitening state is for a parameter of another shape: {name} is "
                    f"{saved_shape}, and not {whole}"
                )
            first = metadata.get("global_offsets", [(0,)])[0][0] * math.prod(whole[1:])
            found[name] = Span(starts.get(name, first), values.flatten())
    return found
