"""A stage before a rule: decorrelate the rows and the columns of a matrix's clipped gradient.

``G ← L^(−1/2)·G·R^(−1/2)``, where each covariance is that of gradients whitened on the other side,
as in KL-Shampoo (Lin et al., 2025). Every tensor here has a first dimension for the batch.
docs/matrix.md gives the reasons for the constants.
"""

import math
import zlib
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._formulas.arithmetic import SMALLEST
from .rule import Columns, StateSpec

LEFT, RIGHT = "left", "right"
MAX_SIDE = 1024
MAX_SHORTER_SIDE = 4096
MEMORY = 20.0  # steps
INTERVAL = 20  # steps between a side's decompositions
UNUSED_BELOW = 1e-12  # a row's variance over the mean of all
AMPLIFICATION_SHARE = 0.2  # of the newest ratio, in the running mean
HEADROOM = 1.5  # the longest whitened gradient, over the clipping threshold

STEPS = "whitened_steps"
AMPLIFICATION = "amplification"  # the running mean of ‖whitened‖ / ‖clipped‖
ROOTS = (f"{LEFT}_root", f"{RIGHT}_root")


class Weights(NamedTuple):
    """What a step knows of each matrix."""

    share: Tensor  # one over the number of gradients so far, or over 1,000
    threshold: Tensor  # of the clipping, in the units of the gradients given
    moves: Tensor  # false if the step is skipped, or the gradient is sparse


def matrix_shape(shape: Sequence[int]) -> tuple[int, int]:
    """Return a tensor's rows and columns. A convolution has a row for each output channel."""
    return math.prod(shape[:1]), math.prod(shape[1:])


def sides_of(shape: Sequence[int]) -> tuple[str, ...]:
    """Return the sides that are whitened."""
    lengths = matrix_shape(shape)
    if min(lengths) < 2:
        return ()
    sides = tuple(side for side in (LEFT, RIGHT) if _length(side, shape) <= MAX_SIDE)
    if not sides and min(lengths) <= MAX_SHORTER_SIDE:
        return (LEFT if lengths[0] < lengths[1] else RIGHT,)
    return sides


def _length(side: str, shape: Sequence[int]) -> int:
    return matrix_shape(shape)[side == RIGHT]


def _square(side: str, shape: Sequence[int]) -> tuple[int, ...]:
    return (_length(side, shape),) * 2


# The root is kept, since finding it from its inverse would add a third to a step's time.
_OF_SIDE = {
    side: [
        StateSpec(f"{side}_{name}", shape=partial(_square, side), is_replicated=True)
        for name in ("covariance", "root", "inverse_root")
    ]
    for side in (LEFT, RIGHT)
}
_OF_MATRIX = StateSpec(AMPLIFICATION, shape=lambda _: (), is_replicated=True)
STATE = (*_OF_SIDE[LEFT], *_OF_SIDE[RIGHT], _OF_MATRIX)


def state_for(shape: Sequence[int]) -> list[StateSpec]:
    """Return the state that a tensor of this shape keeps."""
    specs = [spec for side in sides_of(shape) for spec in _OF_SIDE[side]]
    return specs and [*specs, _OF_MATRIX]


def sides_due(shape: Sequence[int], steps: int) -> list[str]:
    """Return the sides to decompose after this many steps. Each shape and side has its own turn."""
    if steps < INTERVAL:
        return list(sides_of(shape)) if steps.bit_count() == 1 else []
    turns = {it: zlib.crc32(f"{it}{matrix_shape(shape)}".encode()) for it in sides_of(shape)}
    return [side for side, turn in turns.items() if (steps - turn) % INTERVAL == 0]


def start(state: Columns) -> None:
    """Set the state to that of a first step, which changes no gradient."""
    for name, values in state.items():
        values.fill_(float(name == AMPLIFICATION))
        if name.endswith("root"):
            values.diagonal(dim1=1, dim2=2).fill_(1.0)


def whiten(grads: Tensor, state: Columns, weights: Weights) -> Tensor:
    """Return clipped gradients whitened, about as long as they were, and add them to the state."""
    norms = _norms(grads)
    counts = weights.moves & (norms > 0.0)
    share = torch.where(counts, weights.share.clamp(min=1.0 / MEMORY), 0.0)[:, None, None]
    left, right = state.get("left_inverse_root"), state.get("right_inverse_root")
    for_left = grads if right is None else grads @ right
    for_right = grads if left is None else left @ grads
    if left is not None:
        state["left_covariance"].lerp_(for_left @ for_left.mT, share)
    if right is not None:
        state["right_covariance"].lerp_(for_right.mT @ for_right, share)
    if left is None or right is None:
        whitened = for_left if left is None else for_right
    else:  # the shorter side's product is the cheaper
        whitened = left @ for_left if grads.shape[1] <= grads.shape[2] else for_right @ right

    # Dividing by this gradient's own ratio would hold back the rare ones, and so bias the result.
    amplification, new_norms = state[AMPLIFICATION], _norms(whitened)
    limit = (HEADROOM * weights.threshold).clamp(min=SMALLEST)
    whitened /= torch.maximum(amplification, new_norms / limit)[:, None, None]
    amplification.lerp_(
        new_norms / norms.where(counts, 1.0), counts.to(norms) * AMPLIFICATION_SHARE
    )
    return whitened.where(counts[:, None, None], grads)


def mean_square(travel: Tensor, state: Columns) -> Tensor:
    """Return the mean square of a move, with each direction weighted by the RMS of its gradients.

    In the elements' own basis, whitened steps look like a random walk whatever the drift.
    """
    weighted, total = travel, travel.new_ones(len(travel))
    for side in (LEFT, RIGHT):
        if (root := state.get(f"{side}_root")) is None:
            total = total * _length(side, travel.shape[1:])
        else:
            weighted = root @ weighted if side == LEFT else weighted @ root
            total = total * root.diagonal(dim1=1, dim2=2).sum(1)
    return (weighted * travel).sum((1, 2)).clamp(min=0.0) / total


def decompose(side: str, shape: Sequence[int], state: Columns, weights: Weights) -> None:
    """Renew a side's roots, or keep the old ones if that fails. This waits for the device."""
    covariance = state[f"{side}_covariance"]
    variances = covariance.diagonal(dim1=1, dim2=2)
    mean = variances.mean(1, keepdim=True).clamp(min=SMALLEST)
    is_finite = _is_finite(covariance)
    values, vectors = _eigh((covariance / mean[:, None]).where(is_finite[:, None, None], 0.0))
    # Few samples say little of the small eigenvalues. A gradient has one for each of its vectors.
    samples = MEMORY * math.prod(shape) / _length(side, shape)
    damping = weights.share.clamp(min=min(_length(side, shape) / samples, 1.0))[:, None]
    values = values.clamp(min=0.0) + damping
    # Rounding must not reach a row with no gradient: the second moments would make it a full step.
    is_used = variances > UNUSED_BELOW * mean
    vectors = vectors * is_used[:, :, None]
    is_good = is_finite & weights.moves & _is_finite(values) & _is_finite(vectors)
    for name, power in (f"{side}_root", 0.5), (f"{side}_inverse_root", -0.5):
        new = (vectors * values[:, None] ** power) @ vectors.mT
        new.diagonal(dim1=1, dim2=2).add_(~is_used * damping**power)
        torch.where(is_good[:, None, None], new, state[name], out=state[name])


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


def _is_finite(batch: Tensor) -> Tensor:
    return batch.isfinite().flatten(1).all(1)


def _norms(matrices: Tensor) -> Tensor:
    # By rows first, since a CPU's norm loses digits on a long vector.
    return torch.linalg.vector_norm(torch.linalg.vector_norm(matrices, dim=2), dim=1)
