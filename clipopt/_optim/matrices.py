"""Running _rules/whitening.py on a bucket."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from .. import _torch_compat
from .._backends import transfer
from .._backends.backend import Bucket
from .._backends.device_scalars import place, place_vector
from .._formulas.arithmetic import Scalar
from .._formulas.clipping import Clip, Norms
from .._rules import spectrum, whitening
from .._rules.rule import state_dtype
from .matrix_batches import as_column, as_matrices, batches, stacked


def refuse_capture(buckets: list[Bucket]) -> None:
    """Raise in a CUDA graph, whose replays would never decompose."""
    if any(it.matrices and transfer.is_capturing(it.tensors[0].device) for it in buckets):
        raise RuntimeError(
            'a CUDA graph cannot capture a step with precondition="matrix", since the host decides '
            'when to decompose; call step() outside the graph, or use precondition="diagonal"'
        )


def with_travel(bucket: Bucket, rows: list[Norms]) -> list[Norms]:
    """Return a bucket's norms, with the distance measured in the bases of the covariances."""
    found: dict[int, Tensor] = {}
    with _without_autocast(bucket):
        for batch in batches(bucket):
            states = [bucket.states[at] for at in batch]
            y, z = (as_matrices([state[name] for state in states], bucket) for name in "yz")
            names = [] if _is_first(states) else states[0].keys() & whitening.ROOTS
            roots = {name: stacked([state[name] for state in states]) for name in names}
            found.update(zip(batch, whitening.mean_square(z - y, roots), strict=True))
    return [
        row._replace(distance_sq=square * row.weight_sum)
        for row, square in zip(rows, _for_rows(found, rows), strict=True)
    ]


def first_freshness(bucket: Bucket, rows: list[Norms]) -> list[Scalar]:
    """Return `spectrum.freshness` for each row, or zeros once no matrix is at its first step."""
    if not any(_is_first([state]) for state in bucket.states):
        return [0.0] * len(rows)
    found: dict[int, Tensor] = {}
    with _without_autocast(bucket):
        for batch in batches(bucket):
            weights = as_matrices([bucket.states[at]["y"] for at in batch], bucket)
            found.update(zip(batch, spectrum.freshness(weights), strict=True))
    return _for_rows(found, rows)


def whitened_gradients(
    bucket: Bucket, decided: list[tuple[Clip, Any]], moves: Scalar
) -> list[Tensor]:
    """Return a column of clipped, whitened gradients, in units of their typical norms."""
    leader, column = bucket.tensors[0], list(bucket.columns["grad"])
    like = leader.new_empty((), dtype=state_dtype(leader.dtype))
    table = torch.cat([_scalars_of(clip, own, like) for clip, own in decided], 1)
    table, flag = table.expand(-1, len(column)), place(moves, like)
    with _without_autocast(bucket):
        for batch in batches(bucket):
            params, grads = zip(*(bucket.matrices[at] for at in batch), strict=True)
            divisor, factor, share, threshold, is_sparse = stacked([table[:, i] for i in batch]).T
            clipped = as_matrices(grads, bucket) / divisor[:, None, None]
            clipped *= factor[:, None, None]
            if not transfer.can_read(flag):
                clipped = clipped.where(flag, 0.0)
            weights = whitening.Weights(share, threshold, flag & (is_sparse == 0.0))
            whitened = _whiten(clipped, [bucket.states[at] for at in batch], weights, flag)
            for at, own in zip(batch, as_column(whitened, params), strict=True):
                column[at] = own
    return column


def _for_rows(found: dict[int, Tensor], rows: list[Norms]) -> list[Any]:
    """Return a number for each matrix as the rows have theirs: one each, or all in one tensor."""
    values, like = torch.stack([found[at] for at in range(len(found))]), rows[0].weight_sum
    return [values.to(like)] if isinstance(like, Tensor) else values.tolist()


def _without_autocast(bucket: Bucket) -> AbstractContextManager[Any]:
    kind = bucket.tensors[0].device.type
    has_autocast = torch.amp.is_autocast_available(kind)
    return torch.autocast(kind, enabled=False) if has_autocast else nullcontext()


def _scalars_of(clip: Clip, own: Any, like: Tensor) -> Tensor:
    """Return a column of numbers for one tensor, or for each."""
    typical = own.typical_grad_norm
    factor, threshold = own.factor / typical, clip.threshold / typical
    values = [own.divisor, factor, own.gradient_share, threshold, own.is_sparse]
    if not isinstance(typical, Tensor):
        return place_vector(values, like)[:, None]
    return torch.stack(torch.broadcast_tensors(*values)).to(like).view(len(values), -1)


def _whiten(grads: Tensor, states: list[Any], weights: whitening.Weights, flag: Tensor) -> Tensor:
    shape, steps = grads.shape[1:], states[0][whitening.STEPS]
    tensors = {spec.name: [it[spec.name] for it in states] for spec in whitening.state_for(shape)}
    joined = {name: stacked(column) for name, column in tensors.items()}
    if is_first := _is_first(states):
        whitening.start(joined)
    steps, due = _advanced(steps, flag, shape)
    if not transfer.can_read(flag) or weights.moves.any():
        grads = whitening.whiten(grads, joined, weights)
        for side in due:
            whitening.decompose(side, shape, joined, weights)
    for name, column in tensors.items() if len(states) > 1 else ():
        if due or is_first or not name.endswith("root"):
            _torch_compat.foreach_copy_(column, list(joined[name].unbind()))
    for state in states:
        state[whitening.STEPS] = steps
    return grads


def _is_first(states: list[Any]) -> bool:
    steps = states[0][whitening.STEPS]
    return not isinstance(steps, Tensor) and not steps


def _advanced(steps: Any, moves: Tensor, shape: torch.Size) -> tuple[Scalar, list[str]]:
    """Return the count of steps after this one, and the sides that are due.

    Only a device knows of its skipped steps. So it counts, the host keeps an upper bound, and the
    count is read when the bound says that a decomposition, which waits anyway, may be due.
    """
    if transfer.can_read(moves):
        return int(steps) + 1, whitening.sides_due(shape, int(steps) + 1)
    at_most = 1 + (steps.at_most if hasattr(steps, "at_most") else int(steps))
    counter: Any = steps + moves
    if not whitening.sides_due(shape, at_most):
        counter.at_most = at_most
        return counter, []
    (count,) = transfer.Download(counter[None]).wait() or [at_most]
    return count, whitening.sides_due(shape, count) if count == at_most else []
