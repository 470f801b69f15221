"""Which rank whitens each tensor, and in which steps the tensor is decomposed."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from .layout import Layout

ELEMENTS_IN_A_TURN = 2**20  # of the covariances of one shape that are decomposed in the same step


class Claim(NamedTuple):
    """A tensor to whiten."""

    group: int  # of parameters
    layout: Layout
    owners: Hashable  # the ranks that may own it
    owner_count: int


class Assignment(NamedTuple):
    """The same on every rank. The delay is also the same on any number of ranks."""

    owner: int
    delay: int  # steps by which its decompositions follow those of its shape's first tensor


def assign(claims: Sequence[Claim]) -> list[Assignment]:
    """Give the costliest tensor to the rank with the least work, and so on.

    Groups of parameters are taken in order, so that adding one moves no tensor.
    """
    loads = {claim.owners: [0] * claim.owner_count for claim in claims}
    seen: Counter[Layout] = Counter()
    found = {}
    for i in sorted(
        range(len(claims)), key=lambda i: (claims[i].group, -claims[i].layout.multiplications)
    ):
        layout, load = claims[i].layout, loads[claims[i].owners]
        owner = load.index(min(load))
        load[owner] += layout.multiplications
        in_a_turn = max(ELEMENTS_IN_A_TURN // layout.block_elements, 1)
        found[i] = Assignment(owner, seen[layout] // in_a_turn)
        seen[layout] += 1
    return [found[i] for i in range(len(claims))]
