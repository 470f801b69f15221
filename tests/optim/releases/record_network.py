"""Record a release part-way through training a network, for test_released_network.py.

Run ``python -m tests.optim.releases.record_network`` at the commit that is released. It refuses to
overwrite a file. The network has what record_release.py's small tensors lack: matrices of 16 by
16, a table with sparse gradients, and a layer that joins the run late.
"""

import copy
import io
import itertools
import os

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict

import clipopt
from clipopt._checks import FORMAT_VERSION
from tests.optim.releases.record_release import FOLDER, clipped_sgd, record_distributed
from tests.support import Maker

MAKERS = {
    "auto-sstm": Maker(clipopt.AutoSSTM, {"weight_decay": 0.01}),
    "auto-sstm-matrix": Maker(clipopt.AutoSSTM, {"precondition": "matrix"}),
    "sgd-debiased": Maker(clipopt.ClippedSGD, {"lr": 0.1, "debias": True, "clip_mode": "tensor"}),
    "clipper-debiased": Maker(clipped_sgd, {"debias": True}),
}
LATE_FROM, SAVED_AT, LAST_STEP = 60, 150, 210
ROWS, WIDTH = 96, 16
# Whether the optimizer is in train mode, and whether its distributed state dict is flattened.
FORMS = [(True, True), (False, False)]


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.table = nn.Embedding(ROWS, WIDTH)
        self.hidden, self.late = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH, bias=False)
        nn.init.zeros_(self.late.weight)
        self.register_buffer("targets", torch.randn(ROWS, WIDTH), persistent=False)

    def forward(self, rows, uses_late=True):
        hidden = self.hidden(self.table(rows))
        outputs = hidden + self.late(hidden.tanh()) if uses_late else hidden
        return outputs - self.targets[rows]


def fit(model, optimizer, steps):
    """Every ninth batch pulls hard in one direction, which widens the threshold."""
    for step in steps:
        generator = torch.Generator().manual_seed(step)
        rows = torch.randint(ROWS, (8,), generator=generator)
        noise = 0.3 * torch.randn(8, WIDTH, generator=generator) + (9 * (step % 9 == 8) - 1) / 2
        optimizer.zero_grad()
        (model(rows, step >= LATE_FROM) - noise).square().mean().backward()
        optimizer.step()


def set_mode(optimizer, training):
    getattr(optimizer, "train", lambda mode: None)(training)


def averaged_weights(model, optimizer):
    set_mode(optimizer, False)
    return copy.deepcopy(model.state_dict())


def losses_from_here(model, optimizer):
    """The loss of the training weights and of the averaged ones, after every fifth step."""
    losses = []
    for step in range(SAVED_AT, LAST_STEP, 5):
        set_mode(optimizer, True)
        fit(model, optimizer, range(step, step + 5))
        for training in (True, False):
            set_mode(optimizer, training)
            with torch.no_grad():
                losses.append(model(torch.arange(ROWS)).square().mean().item())
    return losses


def saved_part_way(name, training, shard=lambda model: model):
    model = shard(Network())
    optimizer = MAKERS[name](model.parameters())
    fit(model, optimizer, range(SAVED_AT))
    set_mode(optimizer, training)
    return model, optimizer


def record(name, training):
    model, optimizer = saved_part_way(name, training)
    file = io.BytesIO()
    torch.save((list(model.parameters()), optimizer), file)
    return {
        "model": copy.deepcopy(model.state_dict()),
        "optimizer": copy.deepcopy(optimizer.state_dict()),
        "whole": torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8),
        "averaged": averaged_weights(model, optimizer),
        "losses": losses_from_here(model, optimizer),
    }


def sharded(model):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    return fully_shard(model, mesh=init_device_mesh("cpu", (dist.get_world_size(),)))


def distributed_state(model, optimizer, flat):
    options = StateDictOptions(flatten_optimizer_state_dict=flat)
    weights, state = get_state_dict(
        model, getattr(optimizer, "optimizer", optimizer), options=options
    )
    return {"model": weights, "optimizer": state}


def save_distributed(parent):
    everything = {}
    for name, (training, flat) in itertools.product(MAKERS, FORMS):
        model, optimizer = saved_part_way(name, training, sharded)
        everything[f"{name}-{training}"] = {
            **copy.deepcopy(distributed_state(model, optimizer, flat)),
            "averaged": averaged_weights(model, optimizer),
            "losses": torch.tensor(losses_from_here(model, optimizer)),
        }
    os.chdir(parent)  # the checkpoint keeps the path that it was given
    dcp.save(everything, checkpoint_id="distributed")


def main():
    # By a name that ranks can import.
    from tests.optim.releases.record_network import save_distributed

    cases = {case: record(*case) for case in itertools.product(MAKERS, (True, False))}
    with (FOLDER / f"format{FORMAT_VERSION}-network.pt").open("xb") as file:
        torch.save(cases, file)
    record_distributed(save_distributed, f"format{FORMAT_VERSION}-network-distributed.zip")


if __name__ == "__main__":
    main()
