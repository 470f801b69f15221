"""Whitening the tensors whose blocks have several owners.

The owners of one side multiply their strips, and hand the product to the owners of the other.
What whitening.py sums over a whole matrix is summed over the ranks here. Every rank calls these
functions with the same tensors, and the number of collectives does not depend on how many.
"""

from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor

from .._methods.rule import state_dtype
from . import whitening
from .assignment import Strip, own_strips
from .batches import Item
from .rule import ForWhitening
from .sharing import Held, Move, Unshared
from .whitening import AMPLIFICATION, COVARIANCE, INVERSE_ROOT, PARTS, ROOT, Side, key

BySide = Mapping[tuple[Item, Side], Held]
"""This rank's strips of some tensors, for the owners of some of their sides."""


def whiten(sharing: Unshared, grads: BySide, rows: Mapping[Item, Tensor]) -> dict[Item, Held]:
    """Do what `whitening.whiten` and `whitening.decompose` do.

    ``grads`` has each tensor's `Item.first_sides`, and the results lie as for its `Item.last_side`.
    """
    given = {item: ForWhitening(*row[:, None]) for item, row in rows.items()}
    clipped = {
        (item, side): [given[item].clipped(_as_batch(item, strip)) for strip in held]
        for (item, side), held in grads.items()
    }
    samples = _for_other_sides(sharing, clipped, INVERSE_ROOT)
    whitened, sums = {}, {}
    for item in rows:
        first, last = item.first_sides[-1], item.last_side
        whitened[item] = _multiplied(sharing, item, last, INVERSE_ROOT, samples[item, last])
        sums[item] = [
            _by_matrix(sharing, item, side, (whitening.norms(strip) ** 2 for strip in strips))
            for side, strips in ((first, clipped[item, first]), (last, whitened[item]))
        ]
    for item, squares in _totals(sharing, sums).items():
        (norms, new_norms), weights = squares.sqrt(), given[item].weights
        share = whitening.learning_share(item.layout, item.learning, norms, weights)
        for side in item.learning:
            strips = _strips(sharing, item, side)
            for strip, sample in zip(strips, samples[item, side], strict=True):
                covariance = _blocks(item, strip, COVARIANCE)
                whitening.learn(covariance, strip.side, sample, share[:, strip.matrix, None])
        divisor = whitening.divisor(norms, new_norms, item.state[AMPLIFICATION][None], weights)
        whitened[item] = [(strip / divisor)[0].to(item.local.dtype) for strip in whitened[item]]
    _decompose(sharing, {item: given[item] for item in rows if item.due})
    return whitened


def mean_square_sums(sharing: Unshared, travel: BySide) -> dict[Item, Tensor]:
    """Return this rank's terms of `whitening.mean_square_sums`. ``travel`` has every side."""
    plain = {pair: [_as_batch(pair[0], strip) for strip in held] for pair, held in travel.items()}
    firsts = {pair: strips for pair, strips in plain.items() if pair[1] == pair[0].layout.sides[0]}
    sums = {}
    for (item, last), strips in _for_other_sides(sharing, firsts, ROOT).items():
        pairs = zip(_multiplied(sharing, item, last, ROOT, strips), plain[item, last], strict=True)
        products = ((weighted * strip).sum((2, 3)) for weighted, strip in pairs)
        traces = [_trace(sharing, item, side, ROOT) for side in item.layout.sides]
        sums[item] = torch.cat([_by_matrix(sharing, item, last, products), *traces])
    return sums


def _for_other_sides(sharing: Unshared, tensors: BySide, part: str) -> BySide:
    """Multiply on the sides given, and return the products for the owners of the other sides.

    A tensor with one side is returned as it is.
    """
    found, moves = {}, {}
    for (item, side), strips in tensors.items():
        if (other := item.layout.other(side)) is None:
            found[item, side] = strips
        else:
            products = [strip[0] for strip in _multiplied(sharing, item, side, part, strips)]
            moves[item, other] = Move(products, item.parts_for(side), item.parts_for(other))
    if moves:
        like = next(iter(moves))[0].state[AMPLIFICATION]
        received = sharing.exchange(list(moves.values()), like)
        for (item, side), held in zip(moves, received, strict=True):
            found[item, side] = [_as_batch(item, strip) for strip in held]
    return found


def _decompose(sharing: Unshared, given: Mapping[Item, ForWhitening]) -> None:
    sums = {item: [_trace(sharing, item, side, COVARIANCE) for side in item.due] for item in given}
    for item, traces in _totals(sharing, sums).items():
        for side, trace in zip(item.due, traces, strict=True):
            for strip in _strips(sharing, item, side):
                state = {key(side, part): _blocks(item, strip, part) for part in PARTS}
                mean = trace[:, strip.matrix, None] / side.length
                whitening.decompose(strip.side, state, mean, given[item].weights)


def _multiplied(sharing: Unshared, item: Item, side: Side, part: str, strips: Held) -> Held:
    return [
        whitening.multiply(_blocks(item, strip, part), strip.side, values)
        for strip, values in zip(_strips(sharing, item, side), strips, strict=True)
    ]


def _trace(sharing: Unshared, item: Item, side: Side, part: str) -> Tensor:
    strips = _strips(sharing, item, side)
    traces = (whitening.trace(_blocks(item, strip, part), strip.side) for strip in strips)
    return _by_matrix(sharing, item, side, traces)


def _by_matrix(sharing: Unshared, item: Item, side: Side, terms: Iterable[Tensor]) -> Tensor:
    """Return ``[1, matrices]``, from a term for each of this rank's strips, with 0 elsewhere."""
    sums = item.state[AMPLIFICATION].new_zeros(1, item.layout.matrices)
    for strip, term in zip(_strips(sharing, item, side), terms, strict=True):
        sums[:, strip.matrix, None] = term
    return sums


def _totals(sharing: Unshared, sums: Mapping[Item, Sequence[Tensor]]) -> dict[Item, Tensor]:
    return sharing.totals({item: torch.stack(list(terms)) for item, terms in sums.items()})


def _strips(sharing: Unshared, item: Item, side: Side) -> tuple[Strip, ...]:
    return own_strips(item.layout, item.owners, side, sharing.rank)


def _blocks(item: Item, strip: Strip, part: str) -> Tensor:
    """Return a view of a strip's state, as whitening.py takes it."""
    length = strip.side.block_length
    return item.state[key(strip.side, part)].view(1, 1, -1, length, length)[:, :, strip.blocks]


def _as_batch(item: Item, strip: Tensor) -> Tensor:
    return strip[None].to(item.local.device, state_dtype(item.local.dtype))
