"""Moving a batch to its result, so that a method can start again from there."""

from typing import NamedTuple

import torch
from torch import Tensor

from . import flat
from .batch import Batch
from .torch_updates import Vectors, commit


class Restart(NamedTuple):
    """Which state plays which part in a restart. Names that a batch lacks are passed over."""

    base: str  # the result is this,
    offset: str | None  # plus this
    followers: tuple[str, ...]  # set to the result
    cleared: tuple[str, ...]


SGD = Restart("x", "mean_offset", ("param",), ("momentum_buffer", "mean_offset"))
SSTM = Restart("y", None, ("param", "z", "origin"), ())


def restart_now(rule: Restart, batch: Batch) -> None:
    """Restart in place, with no temporary tensor."""
    columns = {"param": batch.params, **batch.state}
    if rule.offset in columns:
        torch._foreach_add_(columns[rule.base], columns[rule.offset])
    for name in columns.keys() & rule.followers if rule.base in columns else ():
        torch._foreach_copy_(columns[name], columns[rule.base])
    for name in columns.keys() & rule.cleared:
        torch._foreach_zero_(columns[name])


def restart_if(due: Tensor, rule: Restart, batch: Batch) -> None:
    """Restart if a flag on the device is set, without reading it."""
    for part in flat.buckets(batch.params):
        old = Vectors(batch, part)
        new = {name: old[name].new_zeros(()) for name in rule.cleared if name in old}
        if rule.offset is not None and rule.offset in old:
            new[rule.base] = old[rule.base] + old[rule.offset]
        if rule.base in old:
            result = new.get(rule.base, old[rule.base])
            new |= {name: result for name in rule.followers if name in old}
        commit(old, new, due.to(batch.params[0].device))
