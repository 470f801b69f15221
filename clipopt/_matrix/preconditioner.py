"""``precondition="matrix"`` as a `Preconditioner`: it runs whitening.py on a step's tensors.

On a GPU each of its two phases begins with a host sync. That lets the host leave out the products
of a step that is skipped, of a sparse gradient, and of the travel in the 15 of 16 steps that do not
measure it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _torch_compat
from .._backends import transfer
from .._backends.host import can_wait_for
from .._formulas.arithmetic import Scalar
from .._formulas.clipping import Norms
from .._interfaces.scalars import BucketUpdate
from .._interfaces.tensors import Bucket, state_dtype
from . import spectrum, state, whitening
from .batches import (
    Item,
    as_matrices,
    as_wholes,
    batches,
    items_of,
    joined_state,
    rounds,
    store_state,
    without_autocast,
)
from .layout import Side
from .rule import ForWhitening, WhitenedAutoSSTM
from .sharing import Unshared
from .state import DELAY, OWNER, STEPS
from .whitening import AMPLIFICATION, COVARIANCE, INVERSE_ROOT, ROOT, key

NO_GRAPHS = (
    'a CUDA graph cannot capture a step with precondition="matrix", since the host decides when to '
    'decompose; call step() outside the graph, or use precondition="diagonal"'
)


class MatrixPreconditioner:
    """Whitens the gradient of each matrix, by its rows and by its columns."""

    counter = STEPS
    reads: tuple[str, ...] = ForWhitening._fields
    lost_state_warning = state.LOST
    projection_warning = (
        'weights are changed between steps, and with precondition="matrix" a projection such as a '
        "clamp settles away from the constrained optimum; put those weights in a group with "
        'precondition="diagonal"'
    )
    prepare = staticmethod(state.prepare)
    saved = staticmethod(state.saved)
    coefficients = WhitenedAutoSSTM({}).coefficients

    def measure(
        self, buckets: Sequence[Bucket], norms: Sequence[Norms], distance_due: Scalar, replicas: Any
    ) -> None:
        if transfer.is_capturing(buckets[0].tensors[0].device):
            raise RuntimeError(NO_GRAPHS)
        is_due = not can_wait_for(distance_due) or bool(distance_due)
        if not is_due and all(own[STEPS] for bucket in buckets for own in bucket.states):
            return
        items = items_of(buckets)
        for sharing, new in rounds((item for item in items if not item.state[STEPS]), replicas):
            for item in new:  # a restart sets the count to 0
                for name in state.TENSORS:
                    if name in item.state and item.state[name].numel():
                        whitening.start(name, item.state[name])
            scores = _measured(sharing, new, [item.state["y"] for item in new], _init_score)
            _put([norms[item.bucket].measured[item.place] for item in new], scores)
        for sharing, alike in rounds(items if is_due else (), replicas):
            moves = [item.state["z"] - item.state["y"] for item in alike]
            squares = _measured(sharing, alike, moves, _mean_square)
            sums = torch.stack([norms[item.bucket].weight_sum[item.place] for item in alike])
            cells = [norms[item.bucket].distance_sq[item.place] for item in alike]
            _put(cells, squares.to(sums) * sums)

    def apply(
        self, buckets: Sequence[Bucket], updates: Sequence[BucketUpdate], replicas: Any
    ) -> list[list[Any]]:
        """Return clipped, whitened gradients, in units of their typical norms."""
        columns = [list(bucket.columns["grad"]) for bucket in buckets]
        tables = list(map(_table, buckets, updates))
        flags = _read_flags(tables)
        dense: dict[Item, Tensor] = {}  # each with its row of coefficients
        for item in items_of(buckets):
            is_sparse, is_applied = flags[item.bucket][item.place]
            row, column = tables[item.bucket][item.place, :-1], columns[item.bucket]
            item.state[STEPS] += bool(is_applied)
            if is_applied and is_sparse:
                given = ForWhitening(*row)
                clipped = column[item.place].to(row.dtype) / given.raw_divisor * given.raw_factor
                column[item.place] = _laid_out(clipped, item)
            elif is_applied:
                dense[item] = row
        for sharing, alike in rounds(dense, replicas):
            owners = [item.state[OWNER] for item in alike]
            own = _owned(alike, sharing.to_owners([item.grad for item in alike], owners))
            for batch in batches(list(own), _turn):
                grads = as_matrices([own[item] for item in batch], batch[0])
                given = ForWhitening(*torch.stack([dense[item] for item in batch]).T)
                with without_autocast(batch[0]):
                    whitened = _whiten(batch, grads, given)
                own.update(zip(batch, as_wholes(whitened, batch[0]), strict=True))
            params = [item.param for item in alike]
            parts = sharing.from_owners(list(map(own.get, alike)), params, owners)
            for item, part in _owned(alike, parts).items():
                columns[item.bucket][item.place] = _laid_out(part, item)
        return columns


def _table(bucket: Bucket, update: BucketUpdate) -> Tensor:
    """Return a row for each tensor: `ForWhitening`, and then whether the step is applied."""
    leader, count = bucket.tensors[0], len(bucket.states)
    vectors = [getattr(update.coefficients, name) for name in ForWhitening._fields]
    vectors.append(torch.as_tensor(update.apply_update, device=vectors[0].device).to(vectors[0]))
    table = torch.stack([vector.expand(count) for vector in vectors], 1)
    return table.to(leader.device, state_dtype(leader.dtype))


def _read_flags(tables: list[Tensor]) -> list[list[list[float]]]:
    """Return each table's last two columns, for one host sync."""
    if not can_wait_for(tables[0]):  # a meta tensor is taken as dense, and its step as applied
        return [[[0.0, 1.0]] * len(table) for table in tables]
    rows = iter(torch.cat([table[:, -2:].to(tables[0]) for table in tables]).tolist())
    return [[next(rows) for _ in range(len(table))] for table in tables]


def _turn(item: Item) -> tuple[tuple[Side, ...], tuple[Side, ...]]:
    """Return the sides whose covariance this step updates, and those that it decomposes."""
    layout, steps = item.layout, item.state[STEPS]
    due = whitening.sides_due(layout, steps, item.state[DELAY])
    return whitening.sides_learning(layout, steps), due


def _whiten(batch: list[Item], grads: Tensor, given: ForWhitening) -> Tensor:
    layout, (learning, due) = batch[0].layout, _turn(batch[0])
    changed = [AMPLIFICATION, *(key(side, COVARIANCE) for side in learning)]
    changed += [key(side, part) for side in due for part in (ROOT, INVERSE_ROOT)]
    read = [key(side, INVERSE_ROOT) for side in layout.sides if side not in due]
    read += [key(side, COVARIANCE) for side in due if side not in learning]
    joined = joined_state(batch, [*changed, *read])
    clipped = grads / given.raw_divisor[:, None, None, None]
    clipped *= given.raw_factor[:, None, None, None]
    weights = whitening.Weights(given.gradient_share, given.threshold)
    whitened = whitening.whiten(clipped, layout, learning, joined, weights)
    for side in due:
        whitening.decompose(side, joined, weights)
    store_state(batch, joined, changed)
    return whitened


def _measured(
    sharing: Unshared,
    items: list[Item],
    tensors: list[Tensor],
    measure: Callable[[list[Item], Tensor], Tensor],
) -> Tensor:
    """Return a number for each tensor, which its owner finds from all of it."""
    own = _owned(items, sharing.to_owners(tensors, [item.state[OWNER] for item in items]))
    zero = items[0].local.new_zeros((), dtype=state_dtype(items[0].local.dtype))
    found = dict.fromkeys(items, zero)
    for batch in batches(own):
        with without_autocast(batch[0]):
            values = measure(batch, as_matrices([own[item] for item in batch], batch[0]))
        found.update(zip(batch, values.to(zero), strict=True))
    return sharing.total(torch.stack(list(found.values())))


def _init_score(batch: list[Item], weights: Tensor) -> Tensor:
    return spectrum.random_init_score(weights[:, 0])  # the matrices of a stack begin alike


def _mean_square(batch: list[Item], travel: Tensor) -> Tensor:
    layout = batch[0].layout
    roots = joined_state(batch, [key(side, ROOT) for side in layout.sides])
    return whitening.mean_square(travel, layout, roots)


def _owned(items: list[Item], wholes: Sequence[Tensor | None]) -> dict[Item, Tensor]:
    return {item: whole for item, whole in zip(items, wholes, strict=True) if whole is not None}


def _put(cells: list[Tensor], values: Tensor) -> None:
    _torch_compat.foreach_copy_(cells, list(values.to(cells[0]).unbind()))


def _laid_out(grad: Tensor, item: Item) -> Tensor:
    """Return a gradient with the device, dtype and strides of its parameter."""
    if item.local.is_contiguous():
        return grad.to(item.local).contiguous()
    if grad.stride() == item.local.stride():
        return grad.to(item.local)
    return torch.empty_like(item.local).copy_(grad)
