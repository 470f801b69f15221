"""Which rank owns each block, which parts of a tensor it then needs, and when it decomposes.

A gradient is whitened by a block-diagonal matrix on its left, on its right, or on both. A left
block needs only a *strip* of neighbouring rows, and a right block a strip of columns. A tensor is
*divided* if several ranks own its blocks. Otherwise its one owner takes all of it.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from functools import cache
from itertools import groupby
from typing import NamedTuple

from .whitening import LEFT, Layout, Side

ELEMENTS_IN_A_TURN = 2**20  # of the covariances of one shape that are decomposed in the same step
# Dividing a tensor among ranks costs an exchange. So it stays whole unless that would take its
# owner past this many times an even share of the work or of the state.
MAX_LOAD = 1.15

Owners = tuple[tuple[int, ...], ...]
"""For each side, the rank of each block of each matrix. A rank's blocks are neighbours."""


class Claim(NamedTuple):
    """A tensor to whiten."""

    group: int  # of parameters
    layout: Layout
    ranks: Hashable  # those that may own its blocks
    rank_count: int
    is_divisible: bool = True


class Assignment(NamedTuple):
    """The same on every rank. The delay is also the same on any number of ranks."""

    owners: Owners
    delay: int  # steps by which its decompositions follow those of its shape's first tensor


class Cost(NamedTuple):
    """Of some blocks."""

    multiplications: int = 0  # in a mean step
    elements: int = 0  # of their covariances

    def plus(self, other: "Cost", times: int = 1) -> "Cost":
        """Return the sum."""
        return Cost(*(old + times * added for old, added in zip(self, other, strict=True)))


def cost_of_block(layout: Layout, side: Side) -> Cost:
    """Count a product to whiten, and one for the covariance when it is this side's turn."""
    product = side.block_length**2 * side.other_length
    return Cost(product + product // len(layout.sides), side.block_length**2)


def cost_of_tensor(layout: Layout) -> Cost:
    """Return the cost of all its blocks."""
    total = Cost()
    for side in layout.sides:
        total = total.plus(cost_of_block(layout, side), layout.matrices * side.blocks)
    return total


def assign(claims: Sequence[Claim]) -> list[Assignment]:
    """Give the costliest tensor to the rank with the least load, and so on.

    Groups of parameters are taken in order, so that adding one moves no block.
    """
    loads = {claim.ranks: _Loads(claim.rank_count) for claim in claims}
    costs = [cost_of_tensor(claim.layout) for claim in claims]
    seen: Counter[Layout] = Counter()
    found = {}
    order = sorted(range(len(claims)), key=lambda i: (claims[i].group, -costs[i].multiplications))
    for _, in_group in groupby(order, lambda i: claims[i].group):
        places = list(in_group)
        for i in places:
            loads[claims[i].ranks].expect(costs[i])
        for i in places:
            layout = claims[i].layout
            in_a_turn = max(ELEMENTS_IN_A_TURN // layout.block_elements, 1)
            owners = loads[claims[i].ranks].place(claims[i])
            found[i] = Assignment(owners, seen[layout] // in_a_turn)
            seen[layout] += 1
    return [found[i] for i in range(len(claims))]


class _Loads:
    """What each rank has been given."""

    def __init__(self, ranks: int) -> None:
        self._given, self._total = [Cost()] * ranks, Cost()

    def expect(self, cost: Cost) -> None:
        self._total = self._total.plus(cost)

    def place(self, claim: Claim) -> Owners:
        layout, cost = claim.layout, cost_of_tensor(claim.layout)
        counts = {side: layout.matrices * side.blocks for side in layout.sides}
        if not claim.is_divisible or self._least_load(cost)[0] <= MAX_LOAD:
            owner = self._give(cost)
            return tuple((owner,) * count for count in counts.values())
        costs = {side: cost_of_block(layout, side) for side in layout.sides}
        owners = {
            side: tuple(sorted(self._give(costs[side]) for _ in range(counts[side])))
            for side in sorted(layout.sides, key=costs.__getitem__, reverse=True)
        }
        return tuple(owners[side] for side in layout.sides)

    def _give(self, cost: Cost) -> int:
        _, rank = self._least_load(cost)
        self._given[rank] = self._given[rank].plus(cost)
        return rank

    def _least_load(self, cost: Cost) -> tuple[float, int]:
        """Return the least load that a rank would have with this too, and that rank."""
        work, elements = (total / len(self._given) for total in self._total)
        loads = (given.plus(cost) for given in self._given)
        return min(
            (max(load.multiplications / work, load.elements / elements), rank)
            for rank, load in enumerate(loads)
        )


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
