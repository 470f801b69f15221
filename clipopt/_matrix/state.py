"""Making a tensor's live whitening state, from what it had before or from nothing."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._interfaces.preconditioner import Member
from .._interfaces.tensors import State, state_dtype
from .._sharding_compat import can_checkpoint_spans
from .._state.buckets import local_view
from .._state.state_tensors import real_shape
from . import entries, saving, whitening
from .assignment import Assignment, Claim, assign
from .entries import DELAY, KEYS, OWNERS, SHAPE, STARTS, STEPS
from .layout import layout_of
from .sharing import Replicas, sharing_of
from .strips import sole_owner

LOST = (
    "the state dict lacks the whitening state of some matrices, so they take up to 80 steps "
    "without it. One that was saved with replicas= holds only its own rank's blocks: save "
    "full_state_dict(), or use torch.distributed.checkpoint"
)


def prepare(members: Sequence[Member], replicas: Any) -> bool:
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
    found, spans = saving.read(old, shape), entries.spans(layout, assignment.owners, rank)
    is_divided = sole_owner(assignment.owners) is None
    state[STEPS] = int(old.get(STEPS, 0))
    state[OWNERS], state[DELAY] = assignment
    state[SHAPE] = tuple(shape)
    state[STARTS] = tuple(span.start for span in spans.values()) if is_divided else ()
    # Loading a flattened state dict fills only the keys that optimizer.state has. So every rank
    # gets every key, with an empty tensor where it holds no data.
    is_lost, dtype = False, state_dtype(like.dtype)
    for name, whole in entries.whole_shapes(layout).items():
        span, size = spans[name], entries.shape_held(whole, spans[name])
        if not span:
            state[name] = like.new_empty(0, dtype=dtype)
        elif name in found and (values := found[name].take(span)) is not None:
            state[name] = values.to(like.device, dtype).view(size)
        else:
            state[name], is_lost = whitening.start(name, like.new_empty(size, dtype=dtype)), True
    return is_lost and state[STEPS] > 0


def _take_out(state: State) -> State:
    return {name: state.pop(name) for name in KEYS if name in state}
