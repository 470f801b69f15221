"""Each way of saving a run and of loading it into a new optimizer, as each rank does it."""

import copy
import warnings
from functools import partial

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer

import clipopt
from tests.frameworks.distributed.on_ranks import world_mesh
from tests.frameworks.support import batch_at, clipped_adamw, fit, my_share, show_result

SAVED_AT, LAST_STEP = 6, 10
CLASSES = {
    "stateless-sgd": partial(clipopt.ClippedSGD, lr=0.02),
    "sgd": partial(clipopt.ClippedSGD, lr=0.02, momentum=0.5, average=True, debias=True),
    "restarted-sgd": partial(clipopt.RestartedClippedSGD, lr=0.02, clip=0.5, restart_every=4),
    "sstm": clipopt.ClippedSSTM,
    "restarted-sstm": partial(clipopt.RestartedClippedSSTM, restart_every=4, precondition=True),
    "holder": partial(clipopt.HolderSSTM, lr=0.05, nu=0.5, clip=0.1),
    "auto-sstm": clipopt.AutoSSTM,
    "matrix": partial(clipopt.AutoSSTM, precondition="matrix"),
    "clipper": partial(clipped_adamw, clip_mode="tensor"),
}
OPTIONS = {
    "sharded": {},
    "flattened": {"flatten_optimizer_state_dict": True},
    "full": {"full_state_dict": True},
    "full-flattened": {"full_state_dict": True, "flatten_optimizer_state_dict": True},
    "broadcast": {"full_state_dict": True, "cpu_offload": True, "broadcast_from_rank0": True},
}
IN_FOLDERS = ("sharded", "flattened")


def build(name, layout):
    """On two ranks, the matrices of 33 by 4 and 140 by 33 are shared whole, and divided."""
    torch.manual_seed(0)
    inner = [nn.Linear(4, 33), nn.Tanh(), nn.Linear(33, 140), nn.Tanh(), nn.Linear(140, 1)]
    small = [nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 1)]
    model, options = nn.Sequential(*(inner if name == "matrix" else small)), {}
    if layout == "fsdp2":
        fully_shard(model, mesh=world_mesh())
    elif layout.startswith("fsdp1"):
        cpu, original = torch.device("cpu"), layout == "fsdp1-original"
        model = FullyShardedDataParallel(model, device_id=cpu, use_orig_params=original)
        options = {"process_group": model.process_group}
    elif layout != "alone":
        model = nn.parallel.DistributedDataParallel(model)
        options = {"replicas": dist.group.WORLD} if (layout, name) == ("ddp", "matrix") else {}
    if layout == "zero":
        return model, ZeroRedundancyOptimizer(model.parameters(), CLASSES[name])
    return model, CLASSES[name](model.parameters(), **options)


def set_mode(optimizer, training):
    getattr(clipopt.find_clipping(optimizer), "train", lambda mode: None)(training)


def half_way(name, layout, training):
    model, optimizer = build(name, layout)
    fit(model, optimizer, range(SAVED_AT), **my_share())
    set_mode(optimizer, training)
    return model, optimizer


def state_of(model, optimizer, way):
    if way != "plain":
        weights, state = get_state_dict(model, optimizer, options=StateDictOptions(**OPTIONS[way]))
    elif isinstance(optimizer, ZeroRedundancyOptimizer):
        optimizer.consolidate_state_dict()
        sent = [optimizer.state_dict() if dist.get_rank() == 0 else None]
        dist.broadcast_object_list(sent)
        weights, state = model.state_dict(), sent[0]
    else:
        weights, state = model.state_dict(), optimizer.state_dict()
    return {"model": weights, "optimizer": state}


def outputs_from_here(model, optimizer):
    """Those of the averaged weights as they were saved, and after some more steps."""
    outputs = []
    for steps in ((), range(SAVED_AT, LAST_STEP)):
        set_mode(optimizer, True)
        fit(model, optimizer, steps, **my_share())
        show_result(optimizer)
        with torch.no_grad():
            outputs.append(model(batch_at(0, torch.float32)[0]))
    return torch.stack(outputs)


def saved_run(name, layout, way, training):
    model, optimizer = half_way(name, layout, training)
    saved = copy.deepcopy(state_of(model, optimizer, way))
    return {**saved, "outputs": outputs_from_here(model, optimizer)}


def resumed_outputs(name, layout, way, saved):
    """``saved`` is a dict, or a folder and the key of the run in it."""
    model, optimizer = build(name, layout)
    if way in IN_FOLDERS:
        (folder, key), saved = saved, state_of(model, optimizer, way)
        saved["outputs"] = torch.empty(2, 12, 1)
        dcp.load({key: saved}, checkpoint_id=folder)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        if way == "plain":
            model.load_state_dict(saved["model"])
            optimizer.load_state_dict(saved["optimizer"])
        else:
            parts = {"model_state_dict": saved["model"], "optim_state_dict": saved["optimizer"]}
            set_state_dict(model, optimizer, **parts, options=StateDictOptions(**OPTIONS[way]))
        assert clipopt.find_clipping(optimizer).stats.steps == SAVED_AT
        return outputs_from_here(model, optimizer), saved["outputs"]
