"""One norm over parameters that are spread across ranks."""

import inspect
import sys
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .._kernels.torch_norms import merge_rows


class Shard(NamedTuple):
    """How a DTensor lies on its mesh, as far as the norm cares."""

    mesh: Any
    placements: tuple[Any, ...]  # so that all ranks sort tensors into the same batches
    counts_here: bool  # false on all but one copy of a replicated piece


def is_dtensor(tensor: Tensor) -> bool:
    """Say whether this is a DTensor, without the cost of importing the class."""
    return hasattr(tensor, "device_mesh")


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
    counts_here = all(at == 0 for at, how in places if how.is_replicate())
    return Shard(param.device_mesh, tuple(param.placements), counts_here)


def drop_gathered_copies(params: Sequence[Tensor]) -> None:
    """Make FSDP2 gather its parameters again, before they change outside a step.

    After a forward pass with no backward, its root module keeps what it gathered, and would go
    on computing with ``x`` in eval mode, or with the result in train mode.
    """
    fsdp = sys.modules.get("torch.distributed.fsdp")
    if fsdp is not None and any(map(is_dtensor, params)):
        # An optimizer is not told its modules; torch keeps a list of all that it has sharded.
        for module in list(
            sys.modules["torch.distributed._composable_state"]._module_state_mapping
        ):
            if isinstance(module, fsdp.FSDPModule):
                module.reshard()


class Scope:
    """The ranks that hold the rest of the model: other pipeline stages, or other shards."""

    def __init__(self, process_group: Any) -> None:
        if process_group is not None and not isinstance(process_group, dist.ProcessGroup):
            raise ValueError(
                f"process_group must be a group that holds this rank, got {process_group!r}"
            )
        owner = _enclosing_zero_optimizer()
        self._zero = None if owner is None else weakref.ref(owner)
        self.process_group = process_group if owner is None else owner.process_group

    def __deepcopy__(self, memo: dict[int, Any]) -> "Scope":
        return self

    def share_parameters(self) -> None:
        """Under ``ZeroRedundancyOptimizer``, send each rank's parameters to the others."""
        owner = None if self._zero is None else self._zero()
        if owner is not None:
            with torch.no_grad():
                owner._sync_params()

    def check(self, params: Sequence[Any], clip_mode: str) -> None:
        """Refuse the set-ups in which the norm would come out wrong."""
        flattened = [getattr(param, "_fsdp_flattened", False) for param in params]
        if any(flattened) and dist.get_world_size() > 1:
            self._check_flattened(all(flattened), clip_mode)
        if self.process_group is None:
            return
        ranks = set(dist.get_process_group_ranks(self.process_group))
        for mesh in {param.device_mesh for param in params if is_dtensor(param)}:
            if len(ranks.intersection(mesh.mesh.flatten().tolist())) > 1:
                raise ValueError(
                    "process_group overlaps a DTensor's mesh, so its shards would count twice; "
                    "meshes need no process_group, pass only the group of the pipeline stages"
                )

    def _check_flattened(self, every_param: bool, clip_mode: str) -> None:
        if self.process_group is None:
            raise ValueError(
                "FullyShardedDataParallel gives each rank a part of the gradient; pass "
                "process_group=model.process_group so that the norm covers all of it"
            )
        if clip_mode == "tensor" or not every_param:
            raise ValueError(
                'FullyShardedDataParallel cannot be used with clip_mode="tensor", nor together '
                "with parameters that it ignores; fully_shard allows both"
            )

    def reduce(
        self, tables: list[Tensor], shards: list[Shard | None], like: Tensor
    ) -> tuple[list[Tensor], Tensor]:
        """Turn tables of local sizes into those of whole tensors, and return their total too."""
        tables = [table.to(like) for table in tables]
        # Zeros, or NaN: this row carries bad news to ranks that would not otherwise hear it.
        alarm = torch.cat([like.new_zeros(1, 6), *tables]).mul(0).sum(0, keepdim=True)
        for mesh in dict.fromkeys(shard.mesh for shard in shards if shard is not None):
            members = {i: s for i, s in enumerate(shards) if s is not None and s.mesh == mesh}
            local = [tables[i] * shard.counts_here for i, shard in members.items()]
            merged = torch.cat([*local, alarm]).to(mesh.device_type)
            for group in _groups_of(mesh):
                merged = _merge_across(merged, group)
            *whole, alarm = merged.to(like).split([*map(len, local), 1])
            for index, table in zip(members, whole, strict=True):
                tables[index] = table
        total = merge_rows(torch.cat([*tables, alarm]))
        if self.process_group is not None:
            total = _merge_across(total, self.process_group)
        return tables, total


def _groups_of(mesh: Any) -> list[Any]:
    if mesh.ndim > 1 and mesh.size() == dist.get_world_size():
        return [dist.group.WORLD]
    return [mesh.get_group(dim) for dim in range(mesh.ndim) if mesh.size(dim) > 1]


def _merge_across(table: Tensor, group: Any) -> Tensor:
    # Gathering, unlike summing squares, cannot overflow, and gives every rank the same bits.
    gathered = table.new_empty(dist.get_world_size(group), *table.shape)
    dist.all_gather(list(gathered.unbind()), table.contiguous(), group=group)
    return merge_rows(gathered)


def _enclosing_zero_optimizer() -> Any:
    # ZeroRedundancyOptimizer builds us over one rank's parameters and does not tell us so. Its
    # frame on the stack is the only sign, and missing it would silently give a wrong norm.
    module = sys.modules.get("torch.distributed.optim.zero_redundancy_optimizer")
    frame = inspect.currentframe()
    while module is not None and frame is not None:
        if frame.f_globals is vars(module) and "self" in frame.f_locals:
            return frame.f_locals["self"]
        frame = frame.f_back
    return None
