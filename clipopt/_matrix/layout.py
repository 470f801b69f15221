"""Which sides of a tensor are whitened, and in what blocks. It depends on the shape alone.

A side's covariance is block-diagonal: the side is cut into runs of neighbouring rows or columns,
and each run is decorrelated within itself. docs/algorithms.md gives the reasons for the constants.
"""

import math
from functools import cache
from typing import NamedTuple

from .._rules.initialisation import stack_shape

LEFT, RIGHT = "left", "right"
MAX_BLOCK = 1024
MIN_BLOCK = 32  # a side is left out before it is cut finer

# Beside the length s of the shorter side, the longer side's blocks are at most 2·s. In a large
# tensor, whose memory and time decide the model's, they are also at most max(s/4, 128).
MAX_BLOCK_OVER_SHORTER = 2
SHORTER_OVER_BLOCK = 4
CHEAP_BLOCK = 128
LARGE_TENSOR = 2**17  # elements
SMALL_TENSOR = 4096  # its sides are whole up to CHEAP_BLOCK, however narrow it is

# Many short blocks miss most of a side's correlations, and still amplify its noise. A 3×3
# convolution with as many inputs as outputs has an aspect of 9, and keeps both sides.
MAX_NARROW_ASPECT = 9


class Side(NamedTuple):
    """A whitened side. Its blocks may reach past its end, where the gradient is taken as 0."""

    name: str
    length: int
    other_length: int
    blocks: int
    block_length: int


class Layout(NamedTuple):
    """A tensor as a stack of matrices."""

    matrices: int
    rows: int
    columns: int
    sides: tuple[Side, ...]

    def state_shape(self, side: Side) -> tuple[int, ...]:
        """Return the shape of a side's covariance, and of its roots."""
        blocks, square = self.matrices * side.blocks, (side.block_length,) * 2
        return square if blocks == 1 else (blocks, *square)

    @property
    def block_elements(self) -> int:
        """Of both covariances."""
        return sum(math.prod(self.state_shape(side)) for side in self.sides)

    def other(self, side: Side) -> Side | None:
        """Return the other side, if it is whitened."""
        return next((other for other in self.sides if other != side), None)


@cache
def layout_of(shape: tuple[int, ...]) -> Layout:
    """Return the layout of a real tensor. A convolution has a row for each output channel."""
    matrices, rows, columns = stack_shape(shape)
    if min(rows, columns) < 2 or not matrices:
        return Layout(matrices, rows, columns, ())
    sides = []
    for name, length, other in (LEFT, rows, columns), (RIGHT, columns, rows):
        if longest := _longest_block(length, other, math.prod(shape)):
            blocks = _count_blocks(length, longest)
            sides.append(Side(name, length, other, blocks, math.ceil(length / blocks)))
    return Layout(matrices, rows, columns, tuple(sides))


def _longest_block(length: int, other: int, numel: int) -> int:
    """Return 0 to leave the side out."""
    if length <= other or (numel <= SMALL_TENSOR and length <= CHEAP_BLOCK):
        return MAX_BLOCK
    if other < CHEAP_BLOCK and length > MAX_NARROW_ASPECT * other:
        return 0
    longest = min(MAX_BLOCK_OVER_SHORTER * other, MAX_BLOCK)
    if numel >= LARGE_TENSOR:
        longest = min(longest, max(other // SHORTER_OVER_BLOCK, CHEAP_BLOCK))
    return longest if longest >= MIN_BLOCK else 0


def _count_blocks(length: int, longest: int) -> int:
    """Return a count that divides the length if one is near, since padding costs a copy."""
    fewest = math.ceil(length / longest)
    near = range(fewest, fewest + fewest // 2 + 1)
    return next((count for count in near if length % count == 0), fewest)
