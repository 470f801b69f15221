"""Decorrelating the rows and the columns of a matrix's clipped gradient.

``G ← L^(−1/2)·G·R^(−1/2)``, where each covariance is that of gradients whitened on the other side,
as in KL-Shampoo (Lin et al., 2025). Gradients here are ``[tensors, matrices, rows, columns]``, and
a side's state is ``[tensors, matrices, blocks, b, b]``. docs/algorithms.md gives the reasons for
the constants.
"""

import math
import zlib
from bisect import bisect
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .._methods.arithmetic import SMALLEST
from .._methods.initialisation import stack_shape
from .._methods.rule import Columns

# Which sides of a tensor are whitened, and in what blocks. It depends on the shape alone.
#
# A side's covariance is block-diagonal: the side is cut into runs of neighbouring rows or columns,
# and each run is decorrelated within itself. docs/algorithms.md has the reasons.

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


# The products and the decompositions.

MEMORY = 20.0  # steps
# The steps between a side's decompositions. The covariances drift ever more slowly, so the interval
# doubles at each of INTERVAL_DOUBLES_AT.
INTERVAL = 20
INTERVAL_DOUBLES_AT = (500, 1000)
UNUSED_BELOW = 1e-12  # a row's variance over the mean of all
AMPLIFICATION_SHARE = 0.2  # of the newest ratio, in the running mean
HEADROOM = 1.5  # the longest whitened gradient, over the clipping threshold

AMPLIFICATION = "amplification"  # the running mean of ‖whitened‖ / ‖clipped‖
# The root is kept, since finding it from its inverse would add a third to a step's time.
COVARIANCE, ROOT, INVERSE_ROOT = PARTS = "covariance", "root", "inverse_root"


class Weights(NamedTuple):
    """What a step knows of each tensor."""

    share: Tensor  # one over the number of gradients so far, or over 1,000
    threshold: Tensor  # of the clipping, in the units of the gradients given


def key(side: Side, part: str) -> str:
    """Return the name of a side's state tensor."""
    return f"{side.name}_{part}"


def sides_learning(layout: Layout, steps: int) -> tuple[Side, ...]:
    """Return the sides whose covariance takes in this step's gradient.

    After the first steps they take turns, which leaves three matrix products of five.
    """
    return layout.sides if steps < INTERVAL else (layout.sides[steps % len(layout.sides)],)


def sides_due(layout: Layout, steps: int, delay: int) -> tuple[Side, ...]:
    """Return the sides to decompose after this many steps. Each shape and side has its own turn."""
    if steps < INTERVAL:
        return layout.sides if steps.bit_count() == 1 else ()
    turns = {side: delay + _turn(layout, side) for side in layout.sides}
    return tuple(side for side, turn in turns.items() if (steps - turn) % interval_at(steps) == 0)


def interval_at(steps: int) -> int:
    """Return the number of steps between a side's decompositions, at this point of a run."""
    return INTERVAL << bisect(INTERVAL_DOUBLES_AT, steps)


def _turn(layout: Layout, side: Side) -> int:
    return zlib.crc32(f"{side.name}{layout.rows, layout.columns}".encode())


def start(name: str, values: Tensor) -> Tensor:
    """Set a state tensor to that of a first step, which changes no gradient."""
    values.fill_(float(name == AMPLIFICATION))
    if name.endswith(ROOT):
        values.diagonal(dim1=-2, dim2=-1).fill_(1.0)
    return values


def whiten(
    grads: Tensor, layout: Layout, learning: tuple[Side, ...], state: Columns, weights: Weights
) -> Tensor:
    """Return clipped gradients whitened, about as long as they were, and add them to the state."""
    of_matrices = norms(grads)
    share = learning_share(layout, learning, of_matrices, weights)
    for side in learning:
        other = layout.other(side)
        sample = grads if other is None else multiply(state[key(other, INVERSE_ROOT)], other, grads)
        learn(state[key(side, COVARIANCE)], side, sample, share)
    whitened = multiply(state[key(learning[-1], INVERSE_ROOT)], learning[-1], sample)
    whitened /= divisor(of_matrices, norms(whitened), state[AMPLIFICATION], weights)
    return whitened


def learning_share(
    layout: Layout, learning: tuple[Side, ...], of_matrices: Tensor, weights: Weights
) -> Tensor:
    """Return a gradient's share of the covariances, given the norm of each matrix."""
    least_share = len(layout.sides) / len(learning) / MEMORY
    # An expert that no sample reached keeps its covariances.
    return weights.share.clamp(min=least_share)[:, None] * (of_matrices > 0.0)


def learn(covariance: Tensor, side: Side, sample: Tensor, share: Tensor) -> None:
    """Add gradients to a side's covariance. They have been whitened on the other side, if any."""
    runs = _runs(side, sample)
    covariance.lerp_(runs @ runs.mT, share[:, :, None, None, None])


def divisor(before: Tensor, after: Tensor, amplification: Tensor, weights: Weights) -> Tensor:
    """Return what undoes the usual change of length, and add this change to ``amplification``.

    ``before`` and ``after`` are the norms of each matrix. Dividing by their own ratio would hold
    back the rare gradients, and so bias the result.
    """
    before, after = (torch.linalg.vector_norm(lengths, dim=1) for lengths in (before, after))
    limit, counts = (HEADROOM * weights.threshold).clamp(min=SMALLEST), before > 0.0
    found = torch.maximum(amplification, after / limit)
    amplification.lerp_(after / before.where(counts, 1.0), counts.to(before) * AMPLIFICATION_SHARE)
    return found[:, None, None, None]


def mean_square_sums(travel: Tensor, layout: Layout, state: Columns) -> list[Tensor]:
    """Return ``⟨√L·travel·√R, travel⟩`` for each matrix, and then the trace of each root."""
    weighted = travel
    for side in layout.sides:
        weighted = multiply(state[key(side, ROOT)], side, weighted)
    traces = [trace(state[key(side, ROOT)], side) for side in layout.sides]
    return [(weighted * travel).sum((2, 3)), *traces]


def mean_square(sums: Tensor, layout: Layout) -> Tensor:
    """Return the mean square of a move, with each direction weighted by the RMS of its gradients.

    In the elements' own basis, whitened steps look like a random walk whatever the drift.
    ``sums`` is the stack of `mean_square_sums`.
    """
    elements = layout.rows * layout.columns / math.prod(side.length for side in layout.sides)
    return (sums[0].clamp(min=0.0) / sums[1:].prod(0)).mean(-1) / elements


def decompose(side: Side, state: Columns, mean_variance: Tensor, weights: Weights) -> None:
    """Renew a side's roots, or keep a block's old ones if that fails. This is a host sync.

    ``mean_variance`` is that of all the side's rows, in each matrix.
    """
    covariance, mean = state[key(side, COVARIANCE)], mean_variance[:, :, None, None]
    covariance = covariance / mean.clamp(min=SMALLEST)[..., None]
    is_good = _is_finite(covariance) & (mean > 0.0)[..., None]
    values, vectors = _eigh(covariance.where(is_good, 0.0).flatten(0, 2))
    values, vectors = values.view(covariance.shape[:-1]), vectors.reshape(covariance.shape)
    # damping = max(1/min(n, 1000), b/(20·d′)), for n gradients, blocks of b and an other side of
    # d′. The covariance has seen 20·d′ samples at most, and few say little of its small
    # eigenvalues.
    least = min(side.block_length / (MEMORY * side.other_length), 1.0)
    damping = weights.share.clamp(min=least)[:, None, None, None]
    values = values.clamp(min=0.0) + damping
    # Rounding must not reach a row with no gradient: the second moments would make it a full step.
    is_used = covariance.diagonal(dim1=3, dim2=4) > UNUSED_BELOW
    vectors = vectors * is_used[..., None]
    for part, power in (ROOT, 0.5), (INVERSE_ROOT, -0.5):
        new, old = (vectors * values[..., None, :] ** power) @ vectors.mT, state[key(side, part)]
        new.diagonal(dim1=3, dim2=4).add_(~is_used * damping**power)
        torch.where(is_good & _is_finite(new), new, old, out=old)


def multiply(blocks: Tensor, side: Side, matrices: Tensor) -> Tensor:
    """Return the product with a symmetric, block-diagonal matrix, on its own side."""
    if side.name != LEFT and side.length == side.block_length:
        return matrices @ blocks[:, :, 0]  # which needs no transposed copy later
    rows = (blocks @ _runs(side, matrices)).flatten(2, 3)[:, :, : side.length]
    return rows if side.name == LEFT else rows.mT


def trace(blocks: Tensor, side: Side) -> Tensor:
    """Return the trace of a block-diagonal matrix, without its padding."""
    return blocks.diagonal(dim1=3, dim2=4).flatten(2)[:, :, : side.length].sum(2)


def norms(matrices: Tensor) -> Tensor:
    """Return the norm of each matrix."""
    # In two stages, since a CPU's norm loses digits on a long vector.
    rows = matrices if matrices.stride(3) == 1 else matrices.mT
    return torch.linalg.vector_norm(torch.linalg.vector_norm(rows, dim=3), dim=2)


def _is_finite(blocks: Tensor) -> Tensor:
    """Say whether each block is finite, in one pass. Its sum is far too small to overflow."""
    return blocks.sum((3, 4), keepdim=True).isfinite()


def _runs(side: Side, matrices: Tensor) -> Tensor:
    """Return ``[tensors, matrices, blocks, b, other side]``, as a view unless it is padded."""
    rows = matrices if side.name == LEFT else matrices.mT
    if padding := side.blocks * side.block_length - side.length:
        rows = functional.pad(rows, (0, 0, 0, padding))
    return rows.unflatten(2, (side.blocks, side.block_length))


def _eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return eigenvalues and eigenvectors, with NaN for a matrix on which the solver fails."""
    try:
        # Older torch has no solver for MPS.
        values, vectors = torch.linalg.eigh(matrices.cpu() if matrices.is_mps else matrices)
    except torch.linalg.LinAlgError:
        if len(matrices) == 1:
            return matrices[:, 0] * math.nan, matrices
        values, vectors = map(torch.cat, zip(*map(_eigh, matrices.split(1)), strict=True))
    return values.to(matrices.device), vectors.to(matrices.device)
