"""Moving whole tensors to the ranks that own their whitening, and results back.

Each method makes at most one collective for all of its tensors, except in `Unshared`. A *whole* is
an unsharded tensor, with complex numbers viewed as pairs of real ones. It is ``None`` on a rank
that does not own it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._sharding_compat import device_for_group
from .._state.buckets import local_view
from .._state.ranks import gather
from .._state.state_tensors import real_shape
from .._torch_compat import is_dtensor

Wholes = Sequence[Tensor | None]


@dataclass(frozen=True)
class Unshared:
    """Every rank whitens the tensor. It is plain, or is gathered since `Shards` cannot cut it."""

    group: Any = None

    @property
    def rank(self) -> int:
        """This rank's number among the owners."""
        return 0 if self.group is None else dist.get_rank(self.group)

    @property
    def size(self) -> int:
        """The number of owners."""
        return 1 if self.group is None else dist.get_world_size(self.group)

    def to_owners(self, tensors: Sequence[Any], owners: Sequence[int]) -> Wholes:
        """Return whole tensors, from ones that lie as their parameters do."""
        return [local_view(gathered(tensor)) for tensor in tensors]

    def from_owners(self, wholes: Wholes, params: Sequence[Any], owners: Sequence[int]) -> Wholes:
        """Return this rank's part of each tensor."""
        return [
            local_view(sharded(whole, param.device_mesh, param.placements))
            if whole is not None and is_dtensor(param)
            else whole
            for whole, param in zip(wholes, params, strict=True)
        ]

    def total(self, values: Tensor) -> Tensor:
        """Return the sum over the owners."""
        return values if self.group is None else gather(values, self.group).sum(0)

    def broadcast(self, values: Tensor, owner: int) -> Tensor:
        """Return the owner's values. The other ranks pass any tensor of their shape."""
        sent = values.to(device_for_group(self.group, values.device)).contiguous()
        dist.broadcast(sent, dist.get_global_rank(self.group, owner), self.group)
        return sent.to(values.device)

    def _joined(self, pieces: Sequence[Tensor], param: Tensor) -> Tensor:
        """Return pieces as one vector to send. ``param`` gives the device, if there are none."""
        flat = [piece.flatten() for piece in pieces] or [local_view(param).new_empty(0)]
        return torch.cat(flat).to(device_for_group(self.group, param.device))


class Replicas(Unshared):
    """Each rank has the whole parameter and the same gradient, as under DDP."""

    def to_owners(self, tensors: Sequence[Any], owners: Sequence[int]) -> Wholes:
        rank, pairs = self.rank, zip(tensors, owners, strict=True)
        return [local_view(tensor) if owner == rank else None for tensor, owner in pairs]

    def from_owners(self, wholes: Wholes, params: Sequence[Any], owners: Sequence[int]) -> Wholes:
        shapes, ends, spans = list(map(real_shape, params)), [0] * self.size, []
        for shape, owner in zip(shapes, owners, strict=True):
            spans.append(slice(ends[owner], ends[owner] + shape.numel()))
            ends[owner] += shape.numel()
        own = self._joined([whole for whole in wholes if whole is not None], params[0])
        received = own.new_empty(self.size, max(ends))
        sent = torch.nn.functional.pad(own, (0, max(ends) - len(own)))
        dist.all_gather(list(received.unbind()), sent, group=self.group)
        return [
            received[owner, span].view(shape)
            for owner, span, shape in zip(owners, spans, shapes, strict=True)
        ]


class Shards(Unshared):
    """Each rank has a slice of the parameter, as under FSDP2."""

    def to_owners(self, tensors: Sequence[Any], owners: Sequence[int]) -> Wholes:
        rank, ranks = self.rank, range(self.size)
        sent: list[list[Tensor]] = [[] for _ in ranks]
        for tensor, owner in zip(tensors, owners, strict=True):
            sent[owner].append(local_view(tensor))
        own = [tensor for tensor, owner in zip(tensors, owners, strict=True) if owner == rank]
        shapes = [[self._slice_shape(tensor, source) for tensor in own] for source in ranks]
        slices = zip(own, *self._exchange(sent, shapes, tensors[0]), strict=True)
        wholes = (torch.cat(pieces, _cut_dimension(tensor)) for tensor, *pieces in slices)
        return [next(wholes) if owner == rank else None for owner in owners]

    def from_owners(self, wholes: Wholes, params: Sequence[Any], owners: Sequence[int]) -> Wholes:
        rank, ranks = self.rank, range(self.size)
        sent: list[list[Tensor]] = [[] for _ in ranks]
        shapes: list[list[torch.Size]] = [[] for _ in ranks]
        for whole, param, owner in zip(wholes, params, owners, strict=True):
            shapes[owner].append(self._slice_shape(param, rank))
            if whole is not None:  # the last ranks get nothing of a short dimension
                pieces = whole.chunk(len(ranks), _cut_dimension(param))
                for of_rank, piece in zip(sent, pieces, strict=False):
                    of_rank.append(piece)
        received = list(map(iter, self._exchange(sent, shapes, params[0])))
        return [next(received[owner]) for owner in owners]

    def _slice_shape(self, tensor: Any, rank: int) -> torch.Size:
        shape, dimension = list(real_shape(tensor)), _cut_dimension(tensor)
        length = math.ceil(shape[dimension] / self.size)  # as torch.chunk cuts
        shape[dimension] = min(max(shape[dimension] - rank * length, 0), length)
        return torch.Size(shape)

    def _exchange(
        self, sent: list[list[Tensor]], shapes: list[list[torch.Size]], like: Tensor
    ) -> list[list[Tensor]]:
        """Send each rank its pieces, and return the pieces of these shapes that each rank sent."""
        outgoing = self._joined([piece for pieces in sent for piece in pieces], like)
        lengths = [[shape.numel() for shape in of_rank] for of_rank in shapes]
        incoming = outgoing.new_empty(sum(map(sum, lengths)))
        sent_lengths = [sum(piece.numel() for piece in pieces) for pieces in sent]
        dist.all_to_all_single(
            incoming, outgoing, list(map(sum, lengths)), sent_lengths, self.group
        )
        pieces = iter(incoming.split([length for of_rank in lengths for length in of_rank]))
        return [[next(pieces).view(shape) for shape in of_rank] for of_rank in shapes]


def sharing_of(param: Any, replicas: Any) -> Unshared:
    """Return how a parameter's whitening is shared. ``replicas`` is the user's group, or None."""
    if not is_dtensor(param):
        return Unshared() if replicas is None else Replicas(replicas)
    from torch.distributed.tensor import Shard

    cuts = [(axis, how) for axis, how in enumerate(param.placements) if not how.is_replicate()]
    if len(cuts) == 1 and type(cuts[0][1]) is Shard and param.device_mesh.size(cuts[0][0]) > 1:
        return Shards(param.device_mesh.get_group(cuts[0][0]))
    return Unshared()


def gathered(tensor: Any) -> Tensor:
    """Return all of a tensor that may be a DTensor."""
    return tensor.to(tensor.device_mesh.device_type).full_tensor() if is_dtensor(tensor) else tensor


def sharded(whole: Tensor, mesh: Any, placements: Any) -> Tensor:
    """Return a DTensor of values that every rank has. This makes no collective."""
    from torch.distributed.tensor import DTensor

    return DTensor.from_local(whole, mesh).redistribute(placements=placements)


def _cut_dimension(tensor: Any) -> int:
    return next(how.dim for how in tensor.placements if how.is_shard())
