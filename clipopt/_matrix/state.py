"""A tensor's whitening state: its keys, what each rank holds, and how it is saved and made."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from .._methods.rule import State, state_dtype
from .._sharding_compat import can_checkpoint_spans
from .._torch_compat import gathered, local_view, real_shape
from . import whitening
from .assignment import Assignment, Claim, Owners, assign, blocks_of, sole_owner
from .sharing import Replicas, Shards, sharded, sharing_of
from .whitening import AMPLIFICATION, LEFT, PARTS, RIGHT, Layout, key, layout_of

STEPS = "whitened_steps"  # a restart sets it to 0, and the next step then resets the tensors
TENSORS = (*(f"{side}_{part}" for side in (LEFT, RIGHT) for part in PARTS), AMPLIFICATION)

# These keys are in optimizer.state, and are left out of checkpoints.
OWNERS, DELAY = "whitening_owners", "whitening_delay"  # an `Assignment`
SHAPE = "whitening_shape"  # of the parameter that it was made for
STARTS = "whitening_starts"  # of each of `spans_held`, if the tensor is divided

KEYS = (*TENSORS, STEPS, OWNERS, DELAY, SHAPE, STARTS)

Shapes = Mapping[str, tuple[int, ...]]


def is_whitened(state: State) -> bool:
    """Say whether a parameter has whitening state."""
    return STEPS in state


@cache
def whole_shapes(layout: Layout) -> Shapes:
    """Return the state tensors of all the owners together."""
    sides = {key(side, part): layout.state_shape(side) for side in layout.sides for part in PARTS}
    return MappingProxyType({**sides, AMPLIFICATION: ()})


def spans_held(layout: Layout, owners: Owners, rank: int) -> dict[str, range]:
    """Return the elements of each of `whole_shapes` that a rank holds."""
    found: dict[str, range] = {}
    for side, of_side in zip(layout.sides, owners, strict=True):
        blocks, size = blocks_of(rank, of_side), side.block_length**2
        found |= {key(side, part): range(blocks.start * size, blocks.stop * size) for part in PARTS}
    return found | {AMPLIFICATION: range(sole_owner(owners) in (rank, None))}


def shape_held(whole: tuple[int, ...], span: range) -> tuple[int, ...]:
    """Return the shape in which a rank holds a span of a state tensor."""
    if len(span) == math.prod(whole):
        return whole
    return (len(span) // math.prod(whole[-2:]), *whole[-2:])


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

    def __reduce_ex__(self, protocol: object) -> Any:
        plain = self.as_subclass(Tensor)  # so that ``torch.load`` needs no class of ours
        vars(plain).update(vars(self))
        return plain.__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, object]) -> Tensor:
        copy = self.clone()
        vars(copy).update(vars(self))
        return copy


def saved(param: Any, state: State, replicas: Any, whole: bool) -> State:
    """Return a copy of the state as it is saved.

    Under FSDP2 the tensors become DTensors, so that torch can gather and reshard them.
    """
    layout, sharing = layout_of(real_shape(param)), sharing_of(param, replicas)
    result = {name: value for name, value in state.items() if name == STEPS or name not in KEYS}
    spans = spans_held(layout, state[OWNERS], sharing.rank)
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


LOST = (
    "the state dict lacks the whitening state of some matrices, so they take up to 80 steps "
    "without it. One that was saved with replicas= holds only its own rank's blocks: save "
    "full_state_dict(), or use torch.distributed.checkpoint"
)


class Member(NamedTuple):
    """One of the optimizer's parameters."""

    group: int
    param: Tensor
    state: State | None  # None until it has had a gradient
    is_chosen: bool  # its group has precondition="matrix"


def prepare(members: Sequence[Member], replicas: ProcessGroup | None) -> bool:
    """Leave each tensor the state that this rank must hold. Return whether any was missing."""
    chosen, claims = [], []
    for member in members:
        layout = layout_of(real_shape(member.param))
        if member.is_chosen and layout.sides:
            sharing = sharing_of(member.param, replicas)
            # A replica saves its own blocks, with no collective.
            is_divisible = not isinstance(sharing, Replicas) or can_checkpoint_spans()
            chosen.append((member, sharing.rank))
            claims.append(Claim(member.group, layout, sharing, sharing.size, is_divisible))
        elif member.state is not None:
            _take_out(member.state)
    lost = [
        _complete(member.param, member.state, assignment, rank)
        for (member, rank), assignment in zip(chosen, assign(claims), strict=True)
        if member.state is not None
    ]
    return any(lost)


def _complete(param: Tensor, state: State, assignment: Assignment, rank: int) -> bool:
    shape, like = real_shape(param), local_view(param)
    layout, old = layout_of(shape), _take_out(state)
    # `or` passes over set_state_dict's empty stand-in for a key that is not saved.
    if (old.get(SHAPE) or shape) != shape:  # its rows were cloned or pruned, so it begins again
        old = {STEPS: 0}
    found, spans = read(old, shape), spans_held(layout, assignment.owners, rank)
    is_divided = sole_owner(assignment.owners) is None
    state[STEPS] = int(old.get(STEPS, 0))
    state[OWNERS], state[DELAY] = assignment
    state[SHAPE] = tuple(shape)
    state[STARTS] = tuple(span.start for span in spans.values()) if is_divided else ()
    # Loading a flattened state dict fills only the keys that optimizer.state has. So every rank
    # gets every key, with an empty tensor where it holds no data.
    is_lost, dtype = False, state_dtype(like.dtype)
    for name, whole in whole_shapes(layout).items():
        span, size = spans[name], shape_held(whole, spans[name])
        if not span:
            state[name] = like.new_empty(0, dtype=dtype)
        elif name in found and (values := found[name].take(span)) is not None:
            state[name] = values.to(like.device, dtype).view(size)
        else:
            state[name], is_lost = whitening.start(name, like.new_empty(size, dtype=dtype)), True
    return is_lost and state[STEPS] > 0


def _take_out(state: State) -> State:
    return {name: state.pop(name) for name in KEYS if name in state}
