"""The entries that whitening adds to a tensor's state: their keys, and what each rank holds."""

import math
from collections.abc import Mapping
from functools import cache
from types import MappingProxyType

from .assignment import Owners
from .layout import LEFT, RIGHT, Layout
from .strips import blocks_of, sole_owner
from .whitening import AMPLIFICATION, PARTS, key

STEPS = "whitened_steps"
TENSORS = (*(f"{side}_{part}" for side in (LEFT, RIGHT) for part in PARTS), AMPLIFICATION)

# These keys are in optimizer.state, and are left out of checkpoints.
OWNERS, DELAY = "whitening_owners", "whitening_delay"  # an `Assignment`
SHAPE = "whitening_shape"  # of the parameter that it was made for
STARTS = "whitening_starts"  # of each of `spans`, if the tensor is divided

KEYS = (*TENSORS, STEPS, OWNERS, DELAY, SHAPE, STARTS)

Shapes = Mapping[str, tuple[int, ...]]


@cache
def whole_shapes(layout: Layout) -> Shapes:
    """Return the state tensors of all the owners together."""
    sides = {key(side, part): layout.state_shape(side) for side in layout.sides for part in PARTS}
    return MappingProxyType({**sides, AMPLIFICATION: ()})


def spans(layout: Layout, owners: Owners, rank: int) -> dict[str, range]:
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
