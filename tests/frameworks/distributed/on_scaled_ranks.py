"""Loss scaling across ranks, as each rank runs it."""

import math
from unittest.mock import patch

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp.sharded_grad_scaler import ShardedGradScaler
from torch.distributed.tensor import DTensor, Shard

from clipopt import AutoSSTM, ClippedSGD


def an_overflow_in_one_shard_lowers_every_scale(device, backend):
    shard, world = torch.zeros(3, device=device, requires_grad=True), dist.group.WORLD
    optimizer = ClippedSGD([shard], 1.0, clip=None, backend=backend, process_group=world)
    scaler = ShardedGradScaler(device, init_scale=64.0, process_group=world)
    for step in range(3):
        shard.grad = scaler.scale(torch.ones_like(shard)) / dist.get_world_size()
        dist.all_reduce(shard.grad)
        shard.grad *= math.inf if (step, dist.get_rank()) == (1, 0) else 1.0
        scaler.step(optimizer)
        scaler.update()
    assert (scaler.get_scale(), shard.tolist()) == (32.0, [-2.0] * 3)


def ranks_on_different_backends_make_the_same_collectives(device, backends, sharding):
    values, options = torch.ones(3, device=device), {"process_group": dist.group.WORLD}
    if sharding == "DTensor":
        # This keeps gloo, which unlike NCCL lets the ranks share one GPU.
        mesh = DeviceMesh.from_group(dist.group.WORLD, device)
        values, options = DTensor.from_local(values, mesh, [Shard(0)]), {}
    param, scaler, counts = torch.nn.Parameter(values), torch.amp.GradScaler(device), []
    optimizer = AutoSSTM([param], backend=backends[dist.get_rank()], **options)
    for factor in (1.0, math.inf, 1.0):
        scaled = scaler.scale(torch.tensor(factor, device=device))
        param.grad = torch.full_like(param, scaled.item())
        with patch.object(dist, "all_gather", wraps=dist.all_gather) as gather:
            scaler.step(optimizer)
        scaler.update()
        counts.append(gather.call_count)
    assert counts == [counts[0]] * 3
    assert counts[0] > 0
    stats = optimizer.stats
    assert (stats.steps, stats.skipped_steps) == (2, 0)
    assert math.isclose(stats.grad_norm, math.sqrt(6), rel_tol=1e-6)
