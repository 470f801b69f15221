"""Running _rules/whitening.py on a bucket: whole matrices, in batches of one shape."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from .. import _torch_compat
from .._backends import flat, transfer
from .._backends.backend import Bucket
from .._backends.device_scalars import place, place_vector
from .._formulas.arithmetic import Scalar
from .._formulas.clipping import Clip, Norms
from .._rules import whitening
from .._rules.rule import state_dtype
from .._torch_compat import is_dtensor
from .buckets import local_view, local_views
from .state_tensors import real_shape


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
        for batch in _batches(bucket):
            states = [bucket.states[at] for at in batch]
            y, z = (_matrices([state[name] for state in states], bucket) for name in "yz")
            names = [] if _is_first(states) else [it for it in states[0] if "_inverse_root" in it]
            roots = {name: _stacked([state[name] for state in states]) for name in names}
            found.update(zip(batch, whitening.mean_square(z - y, roots), strict=True))
    squares: Any = torch.stack([found[at] for at in range(len(found))])
    like = rows[0].weight_sum
    squares = [squares.to(like)] if isinstance(like, Tensor) else squares.tolist()
    return [
        row._replace(distance_sq=square * row.weight_sum)
        for row, square in zip(rows, squares, strict=True)
    ]


def whitened_gradients(
    bucket: Bucket, decided: list[tuple[Clip, Any]], moves: Scalar
) -> list[Tensor]:
    """Return a column of clipped, whitened gradients, in units of their typical norms."""
    leader, column = bucket.tensors[0], list(bucket.columns["grad"])
    like = leader.new_empty((), dtype=state_dtype(leader.dtype))
    table = torch.cat([_scalars_of(clip, own, like) for clip, own in decided], 1)
    table, flag = table.expand(-1, len(column)), place(moves, like)
    with _without_autocast(bucket):
        for batch in _batches(bucket):
            params, grads = zip(*(bucket.matrices[at] for at in batch), strict=True)
            divisor, factor, share, threshold, is_sparse = _stacked([table[:, i] for i in batch]).T
            clipped = _matrices(grads, bucket) / divisor[:, None, None]
            clipped *= factor[:, None, None]
            if not transfer.can_read(flag):
                clipped = clipped.where(flag, 0.0)
            weights = whitening.Weights(share, threshold, flag & (is_sparse == 0.0))
            whitened = _whiten(clipped, [bucket.states[at] for at in batch], weights, flag)
            for at, own in zip(batch, _as_column(whitened, params), strict=True):
                column[at] = own
    return column


def _without_autocast(bucket: Bucket) -> AbstractContextManager[Any]:
    kind = bucket.tensors[0].device.type
    has_autocast = torch.amp.is_autocast_available(kind)
    return torch.autocast(kind, enabled=False) if has_autocast else nullcontext()


def _scalars_of(clip: Clip, own: Any, like: Tensor) -> Tensor:
    """Return a column of numbers for one tensor, or for each."""
    typical = own.typical_grad_norm
    factor, threshold = own.factor / typical, clip.threshold / typical
    values = [own.divisor, factor, own.one_minus_beta2, threshold, own.is_sparse]
    if not isinstance(typical, Tensor):
        return place_vector(values, like)[:, None]
    return torch.stack(torch.broadcast_tensors(*values)).to(like).view(len(values), -1)


def _batches(bucket: Bucket) -> Iterator[list[int]]:
    """Yield the places of matrices that have one shape and one age, and fit in a part."""
    kinds: dict[tuple[torch.Size, Any], list[int]] = {}
    for at, ((param, _), state) in enumerate(zip(bucket.matrices, bucket.states, strict=True)):
        steps = state[whitening.STEPS]
        age = (id(steps),) if isinstance(steps, Tensor) else steps
        kinds.setdefault((real_shape(param), age), []).append(at)
    sizes = flat.ON_CPU if bucket.tensors[0].is_cpu else flat.ON_DEVICE
    for (shape, _), places in kinds.items():
        count = max(sizes.largest_part // (shape.numel() * torch.float32.itemsize), 1)
        yield from (places[first : first + count] for first in range(0, len(places), count))


def _whiten(grads: Tensor, states: list[Any], weights: whitening.Weights, flag: Tensor) -> Tensor:
    shape, steps = grads.shape[1:], states[0][whitening.STEPS]
    tensors = {spec.name: [it[spec.name] for it in states] for spec in whitening.state_for(shape)}
    stacked = {name: _stacked(column) for name, column in tensors.items()}
    if is_first := _is_first(states):
        whitening.start(stacked)
    steps, due = _advanced(steps, flag, shape)
    if not transfer.can_read(flag) or weights.moves.any():
        grads = whitening.whiten(grads, stacked, weights)
        for side in due:
            whitening.decompose(side, stacked, weights)
    for name, column in tensors.items() if len(states) > 1 else ():
        if due or is_first or not name.endswith("inverse_root"):
            _torch_compat.foreach_copy_(column, list(stacked[name].unbind()))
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


def _stacked(tensors: list[Tensor]) -> Tensor:
    """Return a copy of several tensors, or a view of one."""
    return tensors[0][None] if len(tensors) == 1 else torch.stack(tensors)


def _matrices(tensors: Sequence[Tensor], bucket: Bucket) -> Tensor:
    """Return tensors of one shape as a batch of whole matrices. It may be a view."""
    leader = bucket.tensors[0]
    batch = _stacked(list(map(_gathered, tensors))).to(leader.device, state_dtype(leader.dtype))
    return batch.reshape(len(batch), *whitening.matrix_shape(batch.shape[1:]))


def _gathered(tensor: Any) -> Tensor:
    if is_dtensor(tensor):
        tensor = tensor.to(tensor.device_mesh.device_type).full_tensor()
    return local_view(tensor)


def _as_column(matrices: Tensor, params: Sequence[Any]) -> Iterator[Tensor]:
    """Yield this rank's part of each matrix, laid out as the bucket has its parameter."""
    like = local_view(params[0])
    grads = matrices.view(len(params), *real_shape(params[0])).to(like.dtype)
    if not is_dtensor(params[0]) and not like.is_contiguous():
        strides = (like.numel(), *torch.empty_like(like, device="meta").stride())
        grads = grads.new_empty_strided(grads.shape, strides).copy_(grads)
    for grad, param in zip(grads, params, strict=True):
        part = _shard_of(grad, param) if is_dtensor(param) else grad
        yield local_views({"param": param, "grad": part})["grad"].to(like.device)


def _shard_of(whole: Tensor, param: Any) -> Tensor:
    from torch.distributed.tensor import DTensor

    return DTensor.from_local(whole, param.device_mesh).redistribute(placements=param.placements)
