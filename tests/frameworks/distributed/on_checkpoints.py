"""Each way of saving a run and of loading it into a new optimizer, as each rank does it."""

import copy
import math
import warnings
from functools import partial

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_model_state_dict,
    set_optimizer_state_dict,
)
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer

import clipopt
from clipopt._matrix.assignment import sole_owner
from clipopt._matrix.state import OWNERS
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
    "broadcast": {"full_state_dict": True, "cpu_offload": True, "broadcast_from_rank0": True},
}
IN_FOLDERS = ("sharded", "flattened")


def build(name, layout):
    """On two ranks, the first two matrices are shared whole, and the third is divided."""
    torch.manual_seed(0)
    inner = [nn.Linear(4, 3), nn.Linear(3, 33), nn.Tanh(), nn.Linear(33, 130), nn.Linear(130, 1)]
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
        # By default, torch loses track of an FSDP1 tensor of which a rank holds nothing.
        planner = dcp.DefaultLoadPlanner(flatten_sharded_tensors=False)
        dcp.load({key: saved}, checkpoint_id=folder, planner=planner)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        if way == "plain":
            model.load_state_dict(saved["model"])
            optimizer.load_state_dict(saved["optimizer"])
        else:
            options = StateDictOptions(**OPTIONS[way])
            set_model_state_dict(model, saved["model"], options=options)
            set_optimizer_state_dict(model, optimizer, saved["optimizer"], options=options)
        assert clipopt.find_clipping(optimizer).stats.steps == SAVED_AT
        return outputs_from_here(model, optimizer), saved["outputs"]


def assert_resumes(name, layout, way, saved, tolerance=0.0):
    found, expected = resumed_outputs(name, layout, way, saved)
    torch.testing.assert_close(found, expected, rtol=0, atol=tolerance)


def assert_released_run_goes_on(name, layout, way, saved):
    """It opens with the same averaged weights. An automatic path may then part, with no jump."""
    found, expected = resumed_outputs(name, layout, way, saved)
    torch.testing.assert_close(found[0], expected[0], rtol=0, atol=1e-5)
    if "clip" in getattr(CLASSES[name], "keywords", {}):
        torch.testing.assert_close(found[1], expected[1], rtol=0, atol=1e-5)
    else:
        assert (found[1] - expected[1]).norm() < 0.5 * (expected[1] - expected[0]).norm()


def resumes_from_memory(name, layout, way, training):
    saved = saved_run(name, layout, way, training)
    assert bool(saved["optimizer"]) == (way != "broadcast" or dist.get_rank() == 0)
    assert_resumes(name, layout, way, saved)


def save_to_folder(name, layout, way, training, folder):
    dcp.save({"run": saved_run(name, layout, way, training)}, checkpoint_id=folder)


def resumes_from_file(name, layout, way, files, key):
    """Only a plain state dict has a file for each rank."""
    rank = my_share()["rank"]
    saved = torch.load(files[rank if way == "plain" else 0], weights_only=True)[key]
    if way == "broadcast" and rank:
        saved |= {"model": {}, "optimizer": {}}
    assert_released_run_goes_on(name, layout, way, saved)


def load_by_broadcast(name, file, key):
    """torch gives rank 0 and the others different keys, so not every rank can see a fault."""
    (model, optimizer), rank = build(name, "fsdp2"), dist.get_rank()
    saved = {} if rank else torch.load(file, weights_only=True)[key]["optimizer"]
    options = StateDictOptions(**OPTIONS["broadcast"])
    set_optimizer_state_dict(model, optimizer, saved, options=options)


def the_matrices_are_shared_and_divided(layout):
    _, optimizer = half_way("matrix", layout, True)
    owners = [state[OWNERS] for state in optimizer.state.values() if OWNERS in state]
    assert [sole_owner(of_matrix) is None for of_matrix in owners] == [False, False, True]


def a_nan_in_one_shard_is_refused_on_every_rank():
    model, optimizer = half_way("auto-sstm", "fsdp2", True)
    saved = copy.deepcopy(optimizer.state_dict())
    saved["state"][0]["y"].to_local()[0] *= math.nan if dist.get_rank() else 1
    with pytest.raises(ValueError, match="holds a NaN"):
        optimizer.load_state_dict(saved)
    assert outputs_from_here(model, optimizer).isfinite().all()


def zero_goes_back_to_its_own_checkpoint(training):
    model, optimizer = half_way("auto-sstm", "zero", training)
    saved = copy.deepcopy(state_of(model, optimizer, "plain"))
    expected = outputs_from_here(model, optimizer)
    for _ in range(2):
        model.load_state_dict(saved["model"])
        optimizer.load_state_dict(copy.deepcopy(saved["optimizer"]))  # ZeRO copies no tensor
        assert outputs_from_here(model, optimizer).equal(expected)
