"""The parts of a tensor that each rank needs for the blocks that it owns.

A gradient is whitened by a block-diagonal matrix on its left, on its right, or on both. A left
block needs only a *strip* of neighbouring rows, and a right block a strip of columns. A tensor is
*divided* if several ranks own its blocks. Otherwise its one owner takes all of it.
"""

from functools import cache
from itertools import groupby
from typing import NamedTuple

from .assignment import Owners
from .layout import LEFT, Layout, Side


class Box(NamedTuple):
    """A part of a tensor that is viewed as ``[matrices, rows, columns]``."""

    matrices: range
    rows: range
    columns: range

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its values."""
        return tuple(map(len, self))

    def overlap(self, other: "Box") -> "Box":
        """Return what both have, which may be empty."""
        pairs = zip(self, other, strict=True)
        return Box(*(range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs))

    def index_in(self, outer: "Box") -> tuple[slice, ...]:
        """Return where it lies in the values of a box that contains it."""
        pairs = zip(self, outer, strict=True)
        return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)


Parts = tuple[tuple[int, Box], ...]
"""Boxes that together cover a tensor once, each with the rank that has it."""


class Strip(NamedTuple):
    """One rank's blocks of one side of one matrix."""

    matrix: int
    side: Side  # as if the strip were a whole matrix
    blocks: slice  # among all of that side's that the rank owns


@cache
def sole_owner(owners: Owners) -> int | None:
    """Return the rank that owns every block, or ``None`` if the tensor is divided."""
    first, *others = {rank for of_side in owners for rank in of_side}
    return None if others else first


def blocks_of(rank: int, of_side: tuple[int, ...]) -> range:
    """Return the numbers of a rank's blocks, given the owners of one side."""
    first = of_side.index(rank) if rank in of_side else 0
    return range(first, first + of_side.count(rank))


def whole_box(layout: Layout) -> Box:
    """Return the box of all of a tensor."""
    return Box(range(layout.matrices), range(layout.rows), range(layout.columns))


@cache
def as_one_part(layout: Layout, rank: int) -> Parts:
    """Return the parts of a tensor that one rank has whole."""
    return ((rank, whole_box(layout)),)


@cache
def parts_for(layout: Layout, owners: Owners, side: Side) -> Parts:
    """Return where a tensor must be, to be multiplied on one side."""
    if (owner := sole_owner(owners)) is not None:
        return as_one_part(layout, owner)
    return tuple((rank, box) for rank, box, _ in _strips(layout, owners, side))


@cache
def own_strips(layout: Layout, owners: Owners, side: Side, rank: int) -> tuple[Strip, ...]:
    """Return a rank's strips of a divided tensor, in the order of `parts_for`."""
    return tuple(strip for owner, _, strip in _strips(layout, owners, side) if owner == rank)


def _strips(layout: Layout, owners: Owners, side: Side) -> list[tuple[int, Box, Strip]]:
    of_side, found = owners[layout.sides.index(side)], []
    runs = groupby(range(len(of_side)), lambda block: (block // side.blocks, of_side[block]))
    for (matrix, rank), run in runs:
        blocks = list(run)
        start = blocks[0] % side.blocks * side.block_length
        lines = range(start, min(start + len(blocks) * side.block_length, side.length))
        box = whole_box(layout)._replace(matrices=range(matrix, matrix + 1))
        box = box._replace(rows=lines) if side.name == LEFT else box._replace(columns=lines)
        first = blocks[0] - of_side.index(rank)
        own_side = side._replace(length=len(lines), blocks=len(blocks))
        found.append((rank, box, Strip(matrix, own_side, slice(first, first + len(blocks)))))
    return found
