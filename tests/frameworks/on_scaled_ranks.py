"""Loss scaling across ranks, as each rank runs it."""

import math
from unittest.mock import patch

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp.sharded_grad_scaler import ShardedGradScaler
from torch.distributed.tensor import DTensor, Shard

from clipopt import AutoSSTM, ClippedSGD


def an_overflow_in_one_shard_lowers_every_scale(backend):
    shard, world = torch.zeros(3, requires_grad=True), dist.group.WORLD
    optimizer = ClippedSGD([shard], 1.0, clip=None, backend=backend, process_group=world)
    scaler = ShardedGradScaler("cpu", init_scale=64.0, process_group=world)
    for step in range(3):
        shard.grad = scaler.scale(torch.ones(3)) / dist.get_world_size()
        dist.all_reduce(shard.grad)
        shard.grad *= math.inf if (step, dist.get_rank()) == (1, 0) else 1.0
        scaler.step(optimizer)
        scaler.update()
    assert (scaler.get_scale(), shard.tolist()) == (32.0, [-2.0] * 3)


def ranks_on_different_backends_make_the_same_collectives(backends, sharding):
    values, options = torch.ones(3), {"process_group": dist.group.WORLD}
    if sharding == "DTensor":
        mesh = init_device_mesh("cpu", (dist.get_world_size(),))
        values, options = DTensor.from_local(values, mesh, [Shard(0)]), {}
    param, scaler, counts = torch.nn.Parameter(values), torch.amp.GradScaler("cpu"), []
    optimizer = AutoSSTM([param], backend=backends[dist.get_rank()], **options)
    for factor in (1.0, math.inf, 1.0):
        param.grad = torch.full_like(param, scaler.scale(torch.tensor(factor)).item())
        with patch.object(dist, "all_gather", wraps=dist.all_gather) as gather:
            scaler.step(optimizer)
        scaler.update()
        counts.append(gather.call_count)
    assert counts == [counts[0]] * 3
    assert counts[0] > 0
    stats = optimizer.stats
    assert (stats.steps, stats.skipped_steps) == (2, 0)
    assert math.isclose(stats.grad_norm, math.sqrt(6), rel_tol=1e-6)
