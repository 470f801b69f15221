"""Record every class on two ranks, in both modes and each way of saving, for test_resuming.py.

Run ``python -m tests.optim.releases.record_ranks`` at the commit that is released. It refuses to
overwrite a file.
"""

import os
from itertools import product
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp

from clipopt._checks import FORMAT_VERSION
from tests.frameworks.distributed.on_checkpoints import CLASSES, IN_FOLDERS, saved_run
from tests.optim.releases.record_release import record_distributed

# The class, how the model is laid out over the ranks, the way of saving, and whether it trains.
RUNS = [
    *product(CLASSES, ["fsdp2"], ["sharded", "flattened", "full"], [True, False]),
    *product(["matrix"], ["ddp"], ["sharded", "plain"], [True, False]),
    *product(["sstm", "auto-sstm"], ["zero"], ["plain"], [True, False]),
    *product(["sstm"], ["fsdp1", "fsdp1-original"], ["sharded", "full"], [True, False]),
    ("sstm", "fsdp1-original", "flattened", True),
]


def key_of(run):
    return "-".join(map(str, run))


def save_distributed(parent):
    """Beside the distributed checkpoint lies a file of the other runs for each rank."""
    saved = {run: saved_run(*run) for run in RUNS}
    os.chdir(parent)  # the checkpoint keeps the path that it was given
    in_folder = {key_of(run): state for run, state in saved.items() if run[2] in IN_FOLDERS}
    dcp.save(in_folder, checkpoint_id="distributed")
    rank = dist.get_rank()
    mine = [run for run in RUNS if run[2] == "plain" or (run[2] not in IN_FOLDERS and not rank)]
    torch.save({key_of(run): saved[run] for run in mine}, Path("distributed", f"rank{rank}.pt"))


if __name__ == "__main__":
    from tests.optim.releases import record_ranks  # by a name that ranks can import

    record_distributed(record_ranks.save_distributed, f"format{FORMAT_VERSION}-ranks.zip")
