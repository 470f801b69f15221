"""A tensor's whitening state: making it, saving it, and reading it in any format.

``torch.distributed.checkpoint`` fails on a key that an older checkpoint lacks, or has in another
shape. So the tensors that checkpoint format 2 lacked, or had in another shape, are saved as one
vector under `CARRIER`, a key of that format that nothing else now uses.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .._backends.host import to_number
from .._interfaces.preconditioner import Member
from .._interfaces.tensors import State, state_dtype
from .._state.buckets import local_view
from .._state.state_tensors import real_shape
from . import whitening
from .assignment import Assignment, Claim, assign
from .layout import LEFT, RIGHT, Layout, layout_of
from .sharing import Replicas, Shards, gathered, sharded, sharing_of
from .whitening import AMPLIFICATION, PARTS

STEPS = "whitened_steps"
OWNER, DELAY = "whitening_owner", "whitening_delay"  # an `Assignment`, which is not saved
SHAPE = "whitening_shape"  # of the parameter that the live state was made for; not saved
CARRIER = "noise_sq_at_unit_lr"
TENSORS = (*(f"{side}_{part}" for side in (LEFT, RIGHT) for part in PARTS), AMPLIFICATION)
KEYS = (*TENSORS, STEPS, OWNER, DELAY, SHAPE, CARRIER)

Shapes = Mapping[str, tuple[int, ...]]

LOST = (
    "the state dict lacks the whitening state of some matrices, so they take up to 20 steps "
    "without it. One that was saved with replicas= holds only its own rank's matrices: save "
    "full_state_dict(), or use torch.distributed.checkpoint"
)


def prepare(members: Sequence[Member], replicas: Any) -> bool:
    """Leave each tensor the state that this rank must hold. Return whether any was missing."""
    chosen, claims = [], []
    for member in members:
        layout = layout_of(real_shape(member.param))
        if member.is_chosen and layout.sides:
            sharing = sharing_of(member.param, replicas)
            chosen.append((member, sharing.rank))
            claims.append(Claim(member.group, layout, sharing, sharing.size))
        elif member.state is not None:
            _take_out(member.state)
    lost = [
        _complete(member.param, member.state, assignment, assignment.owner == rank)
        for (member, rank), assignment in zip(chosen, assign(claims), strict=True)
        if member.state is not None
    ]
    return any(lost)


def saved(param: Any, state: State, replicas: Any, whole: bool) -> State:
    """Return a copy of the state as it is saved.

    Under FSDP2 the owner's tensors become DTensors, so that torch can gather and reshard them.
    """
    if OWNER not in state:  # no step has looked at it since it was unpickled
        return state
    state, shape = dict(state), real_shape(param)
    live, sharing = _take_out(state), sharing_of(param, replicas)
    if _format_2_shapes(shape):
        state[STEPS] = live[STEPS]
    is_owner = live[OWNER] == sharing.rank
    is_sent = isinstance(sharing, Shards) or (isinstance(sharing, Replicas) and whole)
    if not is_owner and not is_sent:
        return state
    carried, shapes = _carried(shape), _shapes(layout_of(shape))
    tensors = {
        name: live[name] if is_owner else live[name].new_empty(shapes[name]) for name in shapes
    }
    if carried:
        tensors[CARRIER] = torch.cat([tensors.pop(name).flatten() for name in carried])
    for name, values in tensors.items():
        state[name] = sharing.broadcast(values, live[OWNER]) if is_sent else values
        if isinstance(sharing, Shards) and values.dim():
            rows = [how if how.is_replicate() else type(how)(0) for how in param.placements]
            state[name] = sharded(state[name], param.device_mesh, rows)
    return state


def _complete(param: Tensor, state: State, assignment: Assignment, is_owner: bool) -> bool:
    shape, like = real_shape(param), local_view(param)
    entries = _take_out(state)
    # `or` passes over set_state_dict's empty stand-in for a key that only the live state has.
    if (entries.get(SHAPE) or shape) != shape:  # its rows were cloned or pruned, so it begins again
        entries = {STEPS: 0}
    found = _read(entries, shape)
    # With no key for its count, a tensor goes by the number of its updates.
    unsaved = 0 if _format_2_shapes(shape) else state.get("strides", 0)
    state[STEPS] = int(to_number(found.get(STEPS, unsaved)))
    state[OWNER], state[DELAY] = assignment
    state[SHAPE] = tuple(shape)
    # A flattened state dict loads only the keys of the live state, so every rank has them all.
    state |= {CARRIER: 0} if _carried(shape) else {}
    dtype = state_dtype(like.dtype)
    for name, own in _shapes(layout_of(shape)).items():
        if not is_owner:
            state[name] = like.new_empty(0, dtype=dtype)
        elif name in found:
            state[name] = found[name].to(like.device, dtype).contiguous()
        else:
            state[name] = whitening.start(name, like.new_empty(own, dtype=dtype))
    return is_owner and state[STEPS] > 0 and AMPLIFICATION not in found


def _take_out(state: State) -> State:
    return {name: state.pop(name) for name in KEYS if name in state}


def _read(entries: State, shape: torch.Size) -> State:
    """Return those of a live or a saved state's entries that suit the layout."""
    layout, old_shapes = layout_of(shape), _format_2_shapes(shape)
    shapes = _shapes(layout)
    # A dict is set_state_dict's stand-in for a key that only the live state has.
    found = {STEPS: entries[STEPS]} if not isinstance(entries.get(STEPS, {}), dict) else {}
    tensors = {
        name: gathered(entries[name])
        for name in (*TENSORS, CARRIER)
        if isinstance(entries.get(name), Tensor) and entries[name].numel()
    }
    if CARRIER in tensors and (carried := _carried(shape)):
        lengths = [math.prod(shapes[name]) for name in carried]
        _check_shape(CARRIER, tensors[CARRIER], (sum(lengths),))
        for name, values in zip(carried, tensors[CARRIER].split(lengths), strict=True):
            tensors[name] = values.view(shapes[name]).clone()
    for name in filter(tensors.__contains__, shapes):
        if tensors[name].shape != shapes[name] and tensors[name].shape == old_shapes.get(name):
            if layout.matrices == 1 and len(shapes[name]) == 3:
                found[name] = _diagonal_blocks(name, tensors[name], *shapes[name][:2])
        else:
            found[name] = _check_shape(name, tensors[name], shapes[name])
    return found


def _check_shape(name: str, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    if values.shape != shape:
        raise ValueError(
            f"the whitening state is for a parameter of another shape: {name} is "
            f"{tuple(values.shape)}, and not {shape}"
        )
    return values


def _diagonal_blocks(name: str, whole: Tensor, blocks: int, length: int) -> Tensor:
    """Return the blocks of a side that format 2 kept whole."""
    padding = blocks * length - len(whole)
    padded = functional.pad(whole, (0, padding, 0, padding))
    whitening.start(name, padded[len(whole) :, len(whole) :])
    return padded.view(blocks, length, blocks, length).diagonal(dim1=0, dim2=2).permute(2, 0, 1)


@cache
def _shapes(layout: Layout) -> Shapes:
    of_sides = {
        whitening.key(side, part): layout.state_shape(side)
        for side in layout.sides
        for part in PARTS
    }
    return MappingProxyType({**of_sides, AMPLIFICATION: ()})


def _carried(shape: torch.Size) -> list[str]:
    """Return the names of the tensors that are saved under `CARRIER`."""
    old = _format_2_shapes(shape)
    return [name for name, own in _shapes(layout_of(shape)).items() if old.get(name) != own]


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
