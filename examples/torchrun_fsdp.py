"""Sharded training and checkpoints: torchrun --nproc-per-node 2 examples/torchrun_fsdp.py."""

import argparse
import os

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader

from clipopt import AutoSSTM, ScheduledBatchSampler, schedules
from clipopt.problems import load_mnist_sample


def main() -> None:
    """Train for three epochs. The norm covers all shards with nothing added."""
    device = "cuda" if torch.cuda.is_available() else "cpu"
    mesh = init_device_mesh(device, (int(os.environ["WORLD_SIZE"]),))
    torch.manual_seed(0)
    model = nn.Sequential(nn.Flatten(), nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10))
    fully_shard(model, mesh=mesh)
    optimizer = AutoSSTM(model)

    training, test = load_mnist_sample()
    sizes = schedules.geometric(32, 2, every=100, cap=128)
    sampler = ScheduledBatchSampler(training, sizes, rank=dist.get_rank(), world_size=mesh.size())
    for _ in range(3):
        for images, labels in DataLoader(training, batch_sampler=sampler):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images.to(device)), labels.to(device)).backward()
            optimizer.step()

    model.eval()
    with torch.no_grad():
        images, labels = test.tensors
        accuracy = model(images.to(device)).argmax(1).cpu().eq(labels).float().mean()
        weights, state = get_state_dict(model, optimizer)
        dcp.save({"model": weights, "optimizer": state}, checkpoint_id="runs/fsdp")
    if dist.get_rank() == 0:
        print(f"test accuracy {accuracy:.1%}")
    dist.destroy_process_group()


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
