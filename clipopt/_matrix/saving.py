"""Saving a tensor's whitening state, and reading it in any format.

``torch.distributed.checkpoint`` fails on a key that an older checkpoint lacks, or has in another
shape. So the tensors that checkpoint format 2 lacked, or had in another shape, are saved end to end
under `CARRIER`, a key of that format that nothing else now uses. Every side of several blocks is
among them, so only that vector can have several owners.
"""

import math
from functools import cache
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .._interfaces.tensors import State
from .._state.state_tensors import real_shape
from . import entries, whitening
from .entries import CARRIER, KEYS, OWNERS, STARTS, STEPS, TENSORS, Shapes, whole_shapes
from .layout import LEFT, RIGHT, layout_of
from .sharing import Replicas, Shards, gathered, sharded, sharing_of
from .whitening import AMPLIFICATION, PARTS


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


class _SpanVector(Tensor):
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
    if OWNERS not in state:  # no step has looked at it since it was unpickled
        return state
    shape, sharing = real_shape(param), sharing_of(param, replicas)
    result = {name: value for name, value in state.items() if name not in KEYS}
    if _format_2_shapes(shape):
        result[STEPS] = state[STEPS]
    spans = entries.spans(layout_of(shape), state[OWNERS], sharing.rank)
    is_merged = isinstance(sharing, Shards) or (isinstance(sharing, Replicas) and whole)
    if is_merged and sharing.rank != state[OWNERS][0][0]:
        spans[AMPLIFICATION] = range(0)  # every rank has that of a divided tensor
    for name, (saved_shape, places) in _saved_tensors(shape).items():
        held = [
            Span(places[n].start + spans[n].start, state[n].flatten()) for n in places if spans[n]
        ]
        if is_merged:
            merged = state[AMPLIFICATION].new_zeros(math.prod(saved_shape))
            for start, values in held:
                merged[start : start + len(values)] = values
            result[name] = sharing.merged(merged).view(saved_shape)
            if isinstance(sharing, Shards) and saved_shape:
                rows = [how if how.is_replicate() else type(how)(0) for how in param.placements]
                result[name] = sharded(result[name], param.device_mesh, rows)
        elif held:
            result[name] = _joined(held, *saved_shape) if name == CARRIER else state[name]
    return result


def read(old: State, shape: torch.Size) -> dict[str, Span]:
    """Return what a live or a saved state has of each of the layout's tensors."""
    layout, old_shapes = layout_of(shape), _format_2_shapes(shape)
    shapes = whole_shapes(layout)
    tensors = {
        name: gathered(old[name])
        for name in (*TENSORS, CARRIER)
        if isinstance(old.get(name), Tensor) and old[name].numel()
    }
    if old.get(STARTS):
        starts = zip(shapes, old[STARTS], strict=True)
        return {name: Span(i, tensors[name].flatten()) for name, i in starts if name in tensors}
    found = _from_carrier(tensors[CARRIER], shape) if CARRIER in tensors and carried(shape) else {}
    for name in filter(tensors.__contains__, shapes):
        values = tensors[name]
        if values.shape != shapes[name] and values.shape == old_shapes.get(name):
            if layout.matrices > 1 or len(shapes[name]) < 3:
                continue
            values = _diagonal_blocks(name, values, *shapes[name][:2])
        _check_shape(name, tuple(values.shape), shapes[name])
        found.setdefault(name, Span(0, values.flatten()))
    return found


def read_steps(old: State, shape: torch.Size, updates: Any) -> Any:
    """Return the count of whitened steps. With no key for it, a tensor goes by its updates."""
    # A dict is set_state_dict's stand-in for a key that the checkpoint lacks.
    if not isinstance(old.get(STEPS, {}), dict):
        return old[STEPS]
    return 0 if _format_2_shapes(shape) else updates


def carried(shape: torch.Size) -> list[str]:
    """Return the names of the tensors that are saved under `CARRIER`."""
    old, new = _format_2_shapes(shape), whole_shapes(layout_of(shape))
    return [name for name in new if old.get(name) != new[name]]


def _saved_tensors(shape: torch.Size) -> dict[str, tuple[tuple[int, ...], dict[str, range]]]:
    """Return each saved tensor's shape, and the elements that each live tensor takes in it."""
    found, places, length, in_carrier = {}, {}, 0, carried(shape)
    for name, whole in whole_shapes(layout_of(shape)).items():
        if name in in_carrier:
            places[name] = range(length, length := length + math.prod(whole))
        else:
            found[name] = whole, {name: range(math.prod(whole))}
    return found | ({CARRIER: ((length,), places)} if places else {})


def _joined(spans: list[Span], length: int) -> Tensor:
    """Return spans end to end. If they leave gaps, it is a ``CheckpointableTensor`` of torch's."""
    vector = torch.cat([span.values for span in spans])
    if len(vector) < length:
        vector = vector.cpu().as_subclass(_SpanVector)  # offloading would drop the attributes
        sizes = [len(span.values) for span in spans]
        vars(vector).update(
            global_shape=(length,),
            global_offsets=tuple((span.start,) for span in spans),
            local_offsets=tuple((sum(sizes[:i]),) for i in range(len(sizes))),
            local_sizes=tuple((size,) for size in sizes),
        )
    return vector


def _from_carrier(vector: Tensor, shape: torch.Size) -> dict[str, Span]:
    saved_shape, places = _saved_tensors(shape)[CARRIER]
    metadata, vector = vars(vector), vector.as_subclass(Tensor)
    _check_shape(CARRIER, tuple(metadata.get("global_shape", vector.shape)), saved_shape)
    starts = metadata.get("global_offsets", [(place.start,) for place in places.values()])
    sizes = metadata.get("local_sizes", [(len(place),) for place in places.values()])
    return {
        name: Span(start - place.start, values.clone())
        for (start,), values in zip(starts, vector.split([size for (size,) in sizes]), strict=True)
        for name, place in places.items()
        if start in place
    }


def _check_shape(name: str, found: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if found != shape:
        raise ValueError(
            f"the whitening state is for a parameter of another shape: {name} is "
            f"{found}, and not {shape}"
        )


def _diagonal_blocks(name: str, whole: Tensor, blocks: int, length: int) -> Tensor:
    """Return the blocks of a side that format 2 kept whole."""
    padding = blocks * length - len(whole)
    padded = functional.pad(whole, (0, padding, 0, padding))
    whitening.start(name, padded[len(whole) :, len(whole) :])
    return padded.view(blocks, length, blocks, length).diagonal(dim1=0, dim2=2).permute(2, 0, 1)


@cache
def _format_2_shapes(shape: torch.Size) -> Shapes:
    """It whitened each side of up to 1,024, or else the shorter one up to 4,096."""
    lengths = {RIGHT: math.prod(shape[1:]), LEFT: shape[0]}
    shorter = min(lengths, key=lengths.__getitem__)
    sides = [side for side, length in lengths.items() if length <= 1024]
    sides = sides or [shorter] * (lengths[shorter] <= 4096)
    if not sides or lengths[shorter] < 2:
        return MappingProxyType({})
    of_sides = {f"{side}_{part}": (lengths[side],) * 2 for side in sides for part in PARTS}
    return MappingProxyType({**of_sides, AMPLIFICATION: ()})
