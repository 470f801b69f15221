"""Sending parts of tensors to the ranks that whiten them, and the results back.

A rank *owns* the blocks of a covariance that it keeps and decomposes; whitening.py cuts them.
Each method makes at most one collective for all of its tensors, except in `Unshared`. Complex
numbers are viewed as pairs of real ones.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed import ProcessGroup

from .. import _torch_compat
from .._sharding_compat import device_for_group, gather
from .._torch_compat import is_dtensor, local_view, real_shape
from .assignment import Box, Parts, whole_box
from .whitening import layout_of

if TYPE_CHECKING:
    from torch.distributed.device_mesh import DeviceMesh
    from torch.distributed.tensor import Placement

Key = TypeVar("Key")
Held = list[Tensor]
"""The values of this rank's boxes among some `Parts`, in their order."""


class Move(NamedTuple):
    """A tensor that changes from one set of parts to another."""

    held: Held
    sources: Parts
    targets: Parts


@dataclass(frozen=True)
class Unshared:
    """Every rank whitens the tensor. It is plain, or is gathered since `Shards` cannot cut it."""

    group: ProcessGroup | None = None

    @property
    def rank(self) -> int:
        """This rank's number among the owners."""
        return 0 if self.group is None else dist.get_rank(self.group)

    @property
    def size(self) -> int:
        """The number of owners."""
        return 1 if self.group is None else dist.get_world_size(self.group)

    def to_owners(self, tensors: Sequence[Tensor], targets: Sequence[Parts]) -> list[Held]:
        """Return parts of tensors that lie as their parameters do.

        Here each keeps its own shape, so that a batch of them is reshaped in one copy.
        """
        return [[local_view(_torch_compat.gathered(tensor))] for tensor in tensors]

    def from_owners(
        self, held: Sequence[Held], sources: Sequence[Parts], params: Sequence[Any]
    ) -> list[Tensor]:
        """Undo `to_owners`. Each result has the elements of this rank's part of the parameter."""
        return [
            local_view(sharded(whole.view(real_shape(param)), param.device_mesh, param.placements))
            if is_dtensor(param)
            else whole
            for (whole,), param in zip(held, params, strict=True)
        ]

    def exchange(self, moves: Sequence[Move], like: Tensor) -> list[Held]:
        """Return this rank's targets. ``like`` gives their dtype, and its device to send from."""
        rank, like = self.rank, like.new_empty(0, device=device_for_group(self.group, like.device))
        sent: list[list[Tensor]] = [[] for _ in range(self.size)]
        awaited: list[list[Tensor]] = [[] for _ in range(self.size)]
        results = []
        for held, sources, targets in moves:
            results.append([like.new_empty(box.shape) for owner, box in targets if owner == rank])
            outgoing, incoming = _routes(sources, targets, rank)
            for place, index, target in outgoing:
                sent[target].append(held[place][index])
            for place, index, source in incoming:
                awaited[source].append(results[-1][place][index])
        received = like.new_empty(sum(_lengths(awaited)))
        dist.all_to_all_single(
            received, _joined(sent, like), _lengths(awaited), _lengths(sent), self.group
        )
        _fill([slot for of_rank in awaited for slot in of_rank], received)
        return results

    def totals(self, terms: dict[Key, Tensor]) -> dict[Key, Tensor]:
        """Return the sums of some small tensors over the owners, with the same rounding on each."""
        if self.group is None or not terms:
            return terms
        sums = {name: torch.empty_like(term) for name, term in terms.items()}
        vector = torch.cat([term.flatten() for term in terms.values()])
        _fill(list(sums.values()), gather(vector, self.group).sum(0))
        return sums

    def merged(self, values: Tensor) -> Tensor:
        """Return a tensor of which each owner has some elements, and zeros for the others."""
        sent = values.to(device_for_group(self.group, values.device))
        dist.all_reduce(sent, group=self.group)
        return sent.to(values.device)


class Replicas(Unshared):
    """Each rank has the whole parameter and the same gradient, as under DDP."""

    def to_owners(self, tensors: Sequence[Tensor], targets: Sequence[Parts]) -> list[Held]:
        rank, pairs = self.rank, zip(tensors, targets, strict=True)
        return [
            [_part_of(_as_matrices(tensor), box) for owner, box in parts if owner == rank]
            for tensor, parts in pairs
        ]

    def from_owners(
        self, held: Sequence[Held], sources: Sequence[Parts], params: Sequence[Any]
    ) -> list[Tensor]:
        like = local_view(params[0])
        like = like.new_empty(0, device=device_for_group(self.group, like.device))
        wholes = [like.new_empty(layout_of(real_shape(param))[:3]) for param in params]
        awaited: list[list[Tensor]] = [[] for _ in range(self.size)]
        for whole, parts in zip(wholes, sources, strict=True):
            for owner, box in parts:
                awaited[owner].append(_part_of(whole, box))
        received, sent = like.new_empty(self.size, max(_lengths(awaited))), _joined(held, like)
        sent = torch.nn.functional.pad(sent, (0, received.shape[1] - len(sent)))
        dist.all_gather(list(received.unbind()), sent, group=self.group)
        for slots, values in zip(awaited, received, strict=True):
            _fill(slots, values)
        return wholes


class Shards(Unshared):
    """Each rank has a slice of the parameter, as under FSDP2."""

    def to_owners(self, tensors: Sequence[Tensor], targets: Sequence[Parts]) -> list[Held]:
        rank, moves = self.rank, []
        for tensor, parts in zip(tensors, targets, strict=True):
            shards = self._shards(tensor)
            moves.append(Move([local_view(tensor).reshape(shards[rank][1].shape)], shards, parts))
        return self.exchange(moves, local_view(tensors[0]))

    def from_owners(
        self, held: Sequence[Held], sources: Sequence[Parts], params: Sequence[Tensor]
    ) -> list[Tensor]:
        moves = list(map(Move, held, sources, map(self._shards, params)))
        return [shard for (shard,) in self.exchange(moves, local_view(params[0]))]

    def _shards(self, tensor: Any) -> Parts:
        dimension = next(how.dim for how in tensor.placements if how.is_shard())
        return _chunks(real_shape(tensor), dimension, self.size)


def sharing_of(param: Any, replicas: Any) -> Unshared:
    """Return how a parameter's whitening is shared. ``replicas`` is the user's group, or None."""
    if not is_dtensor(param):
        return Unshared() if replicas is None else Replicas(replicas)
    from torch.distributed.tensor import Shard

    cuts = [(axis, how) for axis, how in enumerate(param.placements) if not how.is_replicate()]
    if len(cuts) != 1 or type(cuts[0][1]) is not Shard or param.device_mesh.size(cuts[0][0]) == 1:
        return Unshared()
    axis, how = cuts[0]
    # A slice of a convolution's kernel is no run of the matrix's columns.
    is_box = how.dim < 2 or _is_stack(real_shape(param))
    return Shards(param.device_mesh.get_group(axis)) if is_box else Unshared()


def sharded(whole: Tensor, mesh: DeviceMesh, placements: Sequence[Placement]) -> Tensor:
    """Return a DTensor of values that every rank has. This makes no collective."""
    from torch.distributed.tensor import DTensor

    return DTensor.from_local(whole, mesh).redistribute(placements=placements)


Route = tuple[int, tuple[slice, ...], int]  # which of the held values, where in it, the other rank


@cache
def _routes(sources: Parts, targets: Parts, rank: int) -> tuple[list[Route], list[Route]]:
    """Return what a rank sends, and what it receives, in an order that all ranks agree on."""
    outgoing, incoming = [], []
    offered = [box for source, box in sources if source == rank]
    wanted = [box for target, box in targets if target == rank]
    for source, old in sources:
        for target, new in targets:
            if rank in (source, target) and all(shared := old.overlap(new)):
                if source == rank:
                    outgoing.append((offered.index(old), shared.index_in(old), target))
                if target == rank:
                    incoming.append((wanted.index(new), shared.index_in(new), source))
    return outgoing, incoming


@cache
def _chunks(shape: torch.Size, dimension: int, ranks: int) -> Parts:
    """Return the boxes that ``torch.chunk`` cuts. The last ranks may get empty ones."""
    whole = whole_box(layout_of(shape))
    axis = dimension if _is_stack(shape) else dimension + 1
    length = math.ceil(shape[dimension] / ranks) * (len(whole[axis]) // shape[dimension])
    runs = (whole[axis][rank * length : (rank + 1) * length] for rank in range(ranks))
    return tuple(enumerate(whole._replace(**{Box._fields[axis]: run}) for run in runs))


def _is_stack(shape: torch.Size) -> bool:
    return shape == layout_of(shape)[:3]


def _as_matrices(tensor: Tensor) -> Tensor:
    real = local_view(tensor)
    return real.reshape(layout_of(real.shape)[:3])


def _part_of(matrices: Tensor, box: Box) -> Tensor:
    return matrices[tuple(slice(run.start, run.stop) for run in box)]


def _lengths(for_ranks: list[list[Tensor]]) -> list[int]:
    return [sum(piece.numel() for piece in pieces) for pieces in for_ranks]


def _joined(groups: Sequence[Sequence[Tensor]], like: Tensor) -> Tensor:
    """Return pieces as one vector to send."""
    flat = [piece.flatten() for pieces in groups for piece in pieces]
    return torch.cat(flat).to(like) if flat else like


def _fill(slots: list[Tensor], vector: Tensor) -> None:
    """Undo `_joined`, from the start of a vector."""
    lengths = [slot.numel() for slot in slots]
    pieces = zip(vector[: sum(lengths)].split(lengths), slots, strict=True)
    if slots:
        _torch_compat.foreach_copy_(slots, [piece.view(slot.shape) for piece, slot in pieces])
