"""One norm over parameters that are spread across ranks."""

from __future__ import annotations

import weakref
from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed import ProcessGroup

from .. import _sharding_compat
from .._backends.backend import Reduction
from .._backends.table import Fields
from .._backends.torch_ops.measure import merge_rows
from .._methods.rule import Bucket, Group, Settings, State
from .._sharding_compat import gather
from .._torch_compat import is_dtensor

if TYPE_CHECKING:
    from torch.distributed.device_mesh import DeviceMesh
    from torch.distributed.tensor import Placement


class Shard(NamedTuple):
    """How a DTensor lies on its mesh, as far as the norm cares."""

    mesh: DeviceMesh
    placements: tuple[Placement, ...]  # so that all ranks sort tensors into the same buckets
    counts_here: bool  # false on all but one copy of a replicated piece


def shard_of(param: Any) -> Shard | None:
    """Return a parameter's place on its mesh, or ``None`` for a plain tensor."""
    if not is_dtensor(param):
        return None
    coordinate = param.device_mesh.get_coordinate()
    if coordinate is None or any(placement.is_partial() for placement in param.placements):
        raise ValueError(
            "a DTensor parameter is partial, or its mesh leaves out this rank; give each rank's "
            "optimizer its own sharded or replicated parameters, and pass process_group="
        )
    places = zip(coordinate, param.placements, strict=True)
    counts_here = all(i == 0 for i, how in places if how.is_replicate())
    return Shard(param.device_mesh, tuple(param.placements), counts_here)


def local_ranges(tensor: Any) -> tuple[range, ...] | None:
    """Return the indices that this rank holds in each dimension, if a DTensor's are one block."""
    if not is_dtensor(tensor):
        return None
    from torch.distributed.tensor import Shard as EvenShard

    mesh, ranges = tensor.device_mesh, list(map(range, tensor.shape))
    for ranks, rank, how in zip(mesh.shape, mesh.get_coordinate(), tensor.placements, strict=True):
        if type(how) is EvenShard:
            length = -(-len(ranges[how.dim]) // ranks)  # as torch.chunk cuts
            ranges[how.dim] = ranges[how.dim][rank * length : (rank + 1) * length]
        elif not how.is_replicate():
            return None  # a strided shard is then sketched as a tensor of its own
    return tuple(ranges)


def drop_gathered_copies(params: Sequence[Tensor], modules: Iterable[nn.Module]) -> None:
    """Make FSDP gather these parameters again, before they change outside a step.

    After a forward pass with no backward, its root module keeps what it gathered, and would go
    on computing with ``x`` in eval mode, or with the averaged weights in train mode.
    """
    if any(map(is_dtensor, params)):
        for module in _sharding_compat.fsdp2_modules_of(set(params)):
            module.reshard()
    for module in _sharding_compat.fsdp1_modules_among(modules):
        _sharding_compat.reshard_fsdp1(module)


def any_on_meshes(flag: Tensor, meshes: Iterable[DeviceMesh]) -> bool:
    """Say whether a flag is set on any rank of these meshes, so that all can refuse together."""
    for group in (group for mesh in dict.fromkeys(meshes) for group in _groups_of(mesh)):
        flag = gather(flag, group).any()
    return bool(flag)


def any_parameter(groups: list[Group]) -> Tensor:
    """Return a tensor on the device of the parameters, for a rank that has no gradient."""
    params = (param for group in groups for param in group["params"])
    return torch.empty((), device=next(params, torch.empty(())).device)


class Ranks(NamedTuple):
    """The ranks that hold the rest of the model: other pipeline stages, or other shards."""

    process_group: ProcessGroup | None
    zero: Any  # a weak reference to the ZeroRedundancyOptimizer around us, or None
    replicas: ProcessGroup | None = (
        None  # a group with copies of the model, which may share a preconditioner
    )

    @classmethod
    def find(
        cls, process_group: ProcessGroup | None, replicas: ProcessGroup | None = None
    ) -> Ranks:
        """Return the ranks of a user's groups, or those of an enclosing ZeRO optimizer."""
        for name, group in ("process_group", process_group), ("replicas", replicas):
            if group is not None and not isinstance(group, dist.ProcessGroup):
                raise ValueError(f"{name} must be a group that holds this rank, got {group!r}")
        zero = _sharding_compat.enclosing_zero_optimizer()
        if zero is None:
            return cls(process_group, None, replicas)
        if replicas is not None:
            raise ValueError(
                "leave out replicas=, since ZeroRedundancyOptimizer already gives each parameter "
                "to one rank"
            )
        return cls(zero.process_group, weakref.ref(zero))

    def share_parameters(self) -> None:
        """Under ``ZeroRedundancyOptimizer``, send each rank's parameters to the others."""
        zero = None if self.zero is None else self.zero()
        if zero is not None:
            _sharding_compat.broadcast_zero_parameters(zero)

    def reduction(self, buckets: list[Bucket]) -> Reduction | None:
        """Return the function that merges norms over ranks, if these buckets need one."""
        shards = [bucket.shard for bucket in buckets]
        needs_one = self.process_group is not None or any(shards)
        return partial(self._reduce, shards) if needs_one else None

    def average(self, record: State, fields: Fields, names: Sequence[str]) -> None:
        """After a step, replace neighbouring fields by their means over ``process_group``."""
        if self.process_group is not None:
            values = record[fields.key].narrow(0, fields.rows[names[0]], len(names))
            values.copy_(gather(values, self.process_group).mean(0))

    def check(self, params: Sequence[Any], settings: Settings) -> None:
        """Refuse the set-ups in which the norm or the average would come out wrong."""
        self._check_deepspeed(settings)
        flattened = list(map(_sharding_compat.is_fsdp1_flattened, params))
        if any(flattened) and dist.get_world_size() > 1:
            self._check_flattened(all(flattened), settings.mode)
        if self.process_group is None:
            return
        ranks = set(dist.get_process_group_ranks(self.process_group))
        for mesh in {param.device_mesh for param in params if is_dtensor(param)}:
            if len(ranks.intersection(mesh.mesh.flatten().tolist())) > 1:
                raise ValueError(
                    "process_group overlaps a DTensor's mesh, so its shards would count twice; "
                    "meshes need no process_group, pass only the group of the pipeline stages"
                )

    def _check_deepspeed(self, settings: Settings) -> None:
        wrapper = _sharding_compat.deepspeed_wrapper()
        if wrapper is None:
            return
        is_split = wrapper.is_sharded and dist.get_world_size() > 1 and self.process_group is None
        joins_tensors = wrapper.is_sharded and settings.mode == "tensor"
        if settings.averages or is_split or joins_tensors or wrapper.calls_per_step > 1:
            raise ValueError(
                "DeepSpeed's ZeRO and 16-bit optimizers step a copy of the weights, in pieces, so "
                "clipopt would clip by a part of the norm and could not put its averaged weights "
                "in the model. Shard with torch's fully_shard (FSDP2) instead, or use ZeRO stage 0 "
                "with float32 weights"
            )

    def _check_flattened(self, every_param: bool, clip_mode: str) -> None:
        if self.process_group is None:
            raise ValueError(
                "FullyShardedDataParallel gives each rank a part of the gradient; pass "
                "process_group=model.process_group so that the norm covers all of it"
            )
        if clip_mode == "tensor" or not every_param:
            raise ValueError(
                'FullyShardedDataParallel cannot be used with AutoSSTM or clip_mode="tensor", nor '
                "with parameters that it ignores; fully_shard allows all three"
            )

    def _reduce(
        self, shards: list[Shard | None], tables: list[Tensor], extra: Tensor
    ) -> tuple[list[Tensor], Tensor]:
        like, tables = extra, [table.to(extra) for table in tables]
        # This row is NaN if any local norm is, and else 0. It carries a NaN from mesh to mesh.
        nan_row = torch.cat([extra, *tables]).mul(0).sum(0, keepdim=True)
        for mesh in dict.fromkeys(shard.mesh for shard in shards if shard is not None):
            members = {i: s for i, s in enumerate(shards) if s is not None and s.mesh == mesh}
            local = [tables[i] * shard.counts_here for i, shard in members.items()]
            merged = torch.cat([*local, nan_row]).to(mesh.device_type)
            for group in _groups_of(mesh):
                merged = _merge_across(merged, group)
            *whole, nan_row = merged.to(like).split([*map(len, local), 1])
            for index, table in zip(members, whole, strict=True):
                tables[index] = table
        total = merge_rows(torch.cat([*tables, nan_row, extra]))
        if self.process_group is not None:
            total = _merge_across(total, self.process_group)
        return tables, total


def _groups_of(mesh: Any) -> list[Any]:
    if mesh.ndim > 1 and mesh.size() == dist.get_world_size():
        return [dist.group.WORLD]
    return [mesh.get_group(dim) for dim in range(mesh.ndim) if mesh.size(dim) > 1]


def _merge_across(table: Tensor, group: ProcessGroup) -> Tensor:
    # Gathering, unlike summing squares, cannot overflow, and gives every rank the same bits.
    return merge_rows(gather(table, group))
