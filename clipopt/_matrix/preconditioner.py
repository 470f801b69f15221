"""The two phases that ``precondition="matrix"`` adds to a step. They run whitening.py.

On a GPU each of them begins with a host sync. That lets the host leave out the products
of a step that is skipped, of a sparse gradient, and of the travel in the steps that do not
measure it.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from .. import _torch_compat
from .._backends import host
from .._backends.host import can_wait_for
from .._methods.arithmetic import Scalar
from .._methods.clipping import Norms
from .._methods.packing import lead_of
from .._methods.rule import Bucket, BucketUpdate, state_dtype
from . import divided, whitening
from .batches import (
    Item,
    as_batch,
    as_wholes,
    batches,
    items_of,
    joined_state,
    rounds,
    store_state,
)
from .rule import ForWhitening
from .sharing import Unshared
from .state import STEPS, TENSORS
from .whitening import AMPLIFICATION, COVARIANCE, INVERSE_ROOT, ROOT, Layout, Side, key

NO_GRAPHS = (
    'a CUDA graph cannot capture a step with precondition="matrix", since the host decides when to '
    'decompose; call step() outside the graph, or use precondition="diagonal"'
)


def measure(
    buckets: Sequence[Bucket],
    norms: Sequence[Norms],
    distance_due: Scalar,
    replicas: ProcessGroup | None,
) -> None:
    """Before the decision: put each tensor's whitened travel in ``norms``, if it is due."""
    if host.is_capturing(buckets[0].tensors[0].device):
        raise RuntimeError(NO_GRAPHS)
    is_due = not can_wait_for(distance_due) or bool(distance_due)
    if not is_due and all(entries[STEPS] for bucket in buckets for entries in bucket.states):
        return
    items = items_of(buckets)
    for item in (item for item in items if not item.state[STEPS]):  # a restart sets it to 0
        for name in TENSORS:
            if name in item.state and item.state[name].numel():
                whitening.start(name, item.state[name])
    for sharing, alike in rounds(items if is_due else (), replicas):
        with _torch_compat.without_autocast(alike[0].local):
            squares = _travel(sharing, alike)
        sums = torch.stack([norms[item.bucket].weight_sum[item.place] for item in alike])
        cells = [norms[item.bucket].distance_sq[item.place] for item in alike]
        _put(cells, squares.to(sums) * sums)


def apply(
    buckets: Sequence[Bucket], updates: Sequence[BucketUpdate], replicas: ProcessGroup | None
) -> list[list[Tensor | None]]:
    """After the decision: return clipped, whitened gradients, in units of their typical norms."""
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
        with _torch_compat.without_autocast(alike[0].local):
            parts = _whitened(sharing, {item: dense[item] for item in alike})
        for item, part in zip(alike, parts, strict=True):
            columns[item.bucket][item.place] = _laid_out(part.view(item.local.shape), item)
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


def _whitened(sharing: Unshared, rows: dict[Item, Tensor]) -> list[Tensor]:
    """Return this rank's part of each whitened gradient, given its row of coefficients."""
    raw = {item: item.grad for item in rows}
    wholes, strips = _to_owners(sharing, raw, lambda item: item.first_sides)
    of_divided = {item: rows[item] for item, _ in strips}
    held = divided.whiten(sharing, strips, of_divided) if of_divided else {}
    for batch in batches(wholes, lambda item: (item.learning, item.due)):
        grads = as_batch([wholes.pop(item) for item in batch], batch[0])
        given = ForWhitening(*torch.stack([rows[item] for item in batch]).T)
        whitened = _whiten_batch(batch, given.clipped(grads), given.weights)
        results = as_wholes(whitened, batch[0], is_shared=sharing.group is not None)
        held.update((item, [whole]) for item, whole in zip(batch, results, strict=True))
    return sharing.from_owners(
        [held.get(item, []) for item in rows],
        [item.parts_for(item.last_side) for item in rows],
        [item.param for item in rows],
    )


def _whiten_batch(batch: list[Item], grads: Tensor, weights: whitening.Weights) -> Tensor:
    layout, learning, due = batch[0].layout, batch[0].learning, batch[0].due
    changed = [AMPLIFICATION, *(key(side, COVARIANCE) for side in learning)]
    changed += [key(side, part) for side in due for part in (ROOT, INVERSE_ROOT)]
    read = [key(side, INVERSE_ROOT) for side in layout.sides if side not in due]
    read += [key(side, COVARIANCE) for side in due if side not in learning]
    joined = joined_state(batch, [*changed, *read])
    whitened = whitening.whiten(grads, layout, learning, joined, weights)
    for side in due:
        mean_variance = whitening.trace(joined[key(side, COVARIANCE)], side) / side.length
        whitening.decompose(side, joined, mean_variance, weights)
    store_state(batch, joined, changed)
    return whitened


def _travel(sharing: Unshared, items: list[Item]) -> Tensor:
    """Return each tensor's `whitening.mean_square` of ``z − y``."""
    travels = {item: lead_of(item.state) for item in items}
    wholes, strips = _to_owners(sharing, travels, lambda item: item.layout.sides)
    sums = divided.mean_square_sums(sharing, strips)
    for batch in batches(wholes):
        layout = batch[0].layout
        roots = joined_state(batch, [key(side, ROOT) for side in layout.sides])
        travel = as_batch([wholes[item] for item in batch], batch[0])
        found = torch.stack(whitening.mean_square_sums(travel, layout, roots), 1)
        sums.update(zip(batch, found, strict=True))
    totals = _totals(sharing, items, sums, lambda layout: (1 + len(layout.sides), layout.matrices))
    return torch.stack([whitening.mean_square(totals[item], item.layout) for item in items])


def _to_owners(
    sharing: Unshared, tensors: dict[Item, Tensor], sides_of: Callable[[Item], Sequence[Side]]
) -> tuple[dict[Item, Tensor], divided.BySide]:
    """Return the tensors that this rank owns whole, and its strips of the divided ones."""
    pairs = [
        (item, side)
        for item in tensors
        for side in (sides_of(item) if item.is_divided else item.layout.sides[:1])
    ]
    targets = [item.parts_for(side) for item, side in pairs]
    received = sharing.to_owners([tensors[item] for item, _ in pairs], targets)
    held = dict(zip(pairs, received, strict=True))
    wholes = {item: parts[0] for (item, _), parts in held.items() if parts and not item.is_divided}
    return wholes, {(item, side): parts for (item, side), parts in held.items() if item.is_divided}


def _totals(
    sharing: Unshared,
    items: list[Item],
    terms: dict[Item, Tensor],
    shape_of: Callable[[Layout], tuple[int, ...]],
) -> dict[Item, Tensor]:
    """Return sums over the ranks, to which this rank adds zeros where it has no term."""
    zero = items[0].local.new_zeros((), dtype=state_dtype(items[0].local.dtype))
    return sharing.totals(
        {item: terms.get(item, zero.expand(shape_of(item.layout))).to(zero) for item in items}
    )


def _put(cells: list[Tensor], values: Tensor) -> None:
    _torch_compat.foreach_copy_(cells, list(values.to(cells[0]).unbind()))


def _laid_out(grad: Tensor, item: Item) -> Tensor:
    """Return a gradient with the device, dtype and strides of its parameter."""
    if item.local.is_contiguous():
        return grad.to(item.local).contiguous()
    if grad.stride() == item.local.stride():
        return grad.to(item.local)
    return torch.empty_like(item.local).copy_(grad)
