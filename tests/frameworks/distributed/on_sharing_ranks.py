"""The matrix preconditioner's work, shared among ranks, as each rank checks it."""

import io
import warnings
from itertools import pairwise

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.fsdp import fully_shard
from torch.utils.flop_counter import FlopCounterMode

from clipopt import AutoSSTM
from clipopt._matrix import whitening
from clipopt._matrix.assignment import sole_owner
from clipopt._matrix.state import OWNERS
from tests.frameworks.distributed.on_ranks import Collectives, world_mesh
from tests.frameworks.support import assert_same_weights, fit, my_share

STEPS, HALF_WAY = 26, 11


class Experts(nn.Module):
    def __init__(self, *shape):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(shape) / shape[1] ** 0.5)

    def forward(self, inputs):
        return (inputs @ self.weight).mean(0)


def perceptron(*widths):
    return [nn.Linear(*pair) for pair in pairwise(widths)]


def of_even_layers(depth):
    """Its matrices have whole sides and blocks, and shards that are uneven or empty."""
    return perceptron(4, *[32, 161] * depth, 2, 1)


# Except in the first two, one tensor has most of the work, so its blocks have several owners.
MODELS = {
    "deep": lambda: of_even_layers(6),
    "deeper": lambda: of_even_layers(12),
    "tall": lambda: perceptron(4, 33, 293, 2, 1),  # its last block is padded
    "wide": lambda: perceptron(4, 293, 33, 1),
    "experts": lambda: [nn.Linear(4, 32), Experts(5, 32, 70), nn.Linear(70, 1)],
    "narrow experts": lambda: [nn.Linear(4, 32), Experts(5, 32, 300), nn.Linear(300, 1)],
}
DIVIDED = list(MODELS)[2:]


def build(how, kind="deep"):
    torch.manual_seed(0)
    parts = (part for layer in MODELS[kind]() for part in (layer, nn.Tanh()))
    model = nn.Sequential(*parts)[:-1].double()
    if how == "fsdp2":
        fully_shard(model, mesh=world_mesh())
    elif how == "ddp":
        model = nn.parallel.DistributedDataParallel(model)
    replicas = dist.group.WORLD if how == "ddp" else None
    return model, AutoSSTM(model.parameters(), precondition="matrix", replicas=replicas)


def has_divided_tensor(optimizer):
    states = optimizer.state.values()
    return any(sole_owner(state[OWNERS]) is None for state in states if OWNERS in state)


def check_result(model, optimizer, kind):
    plain, plain_optimizer = build("alone", kind)
    fit(plain, plain_optimizer, range(STEPS))
    optimizer.eval()
    plain_optimizer.eval()
    assert_same_weights(model.state_dict(), plain.state_dict(), tolerance=1e-8)


def takes_the_steps_of_one_process(how, kind):
    model, optimizer = build(how, kind)
    fit(model, optimizer, range(STEPS), **my_share())
    assert has_divided_tensor(optimizer) == (kind in DIVIDED)
    check_result(model, optimizer, kind)


def holds_and_does_its_share(how, kind):
    def costs(how, **share):
        model, optimizer = build(how, kind)
        fit(model, optimizer, range(2), **share)
        with FlopCounterMode(display=False) as counter:
            optimizer.step()
        work = counter.get_total_flops()
        held = [
            values.numel()
            for state in optimizer.state.values()
            for name, values in state.items()
            if name.endswith(whitening.PARTS)
        ]
        return torch.tensor([sum(held), work], dtype=torch.float64)

    shares = costs(how, **my_share()) / costs("alone")
    assert shares.max() <= 1.3 / dist.get_world_size()
    dist.all_reduce(shares)
    assert shares.tolist() == pytest.approx([1, 1])


def makes_few_collectives(how, kind, least, most):
    model, optimizer = build(how, kind)
    fit(model, optimizer, range(2), **my_share())
    counts = []
    for _ in range(4):  # one of these measures the travel, and one decomposes
        with Collectives() as collectives:
            optimizer.step()
        counts.append(collectives.seen[True])
    assert (min(counts), max(counts)) == (least, most), counts


def ddp_without_replicas_steps_on_one_rank():
    model, optimizer = build("alone")
    with Collectives() as collectives:
        if dist.get_rank() == 0:
            fit(model, optimizer, range(2))
            optimizer.state_dict()
    assert not collectives.seen[True]


def save_half_way(how, kind, folder, flat, background=None):
    model, optimizer = build(how, kind)
    fit(model, optimizer, range(HALF_WAY), **my_share())
    options = StateDictOptions(flatten_optimizer_state_dict=flat)
    weights, state = get_state_dict(model, optimizer, options=options)
    saved = {"model": weights, "optimizer": state}
    if background is None:
        dcp.save(saved, checkpoint_id=folder)
    else:
        from torch.distributed.checkpoint import _async_process_executor

        worker = dcp.state_dict_saver.AsyncCheckpointerType(background)
        dcp.async_save(saved, checkpoint_id=folder, async_checkpointer_type=worker).result()
        _async_process_executor._CHECKPOINT_PROCESS = None  # this ends the worker


def resume(how, kind, folder, flat):
    model, optimizer = build(how, kind)
    options = StateDictOptions(flatten_optimizer_state_dict=flat)
    weights, state = get_state_dict(model, optimizer, options=options)
    dcp.load({"model": weights, "optimizer": state}, checkpoint_id=folder)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        set_state_dict(
            model, optimizer, model_state_dict=weights, optim_state_dict=state, options=options
        )
        fit(model, optimizer, range(HALF_WAY, STEPS), **my_share())
    check_result(model, optimizer, kind)


def one_rank_saves_for_all(kind):
    """`full_state_dict` resumes anywhere. One rank's `state_dict` warns of what it lacks."""
    model, optimizer = build("ddp", kind)
    fit(model, optimizer, range(HALF_WAY), **my_share())
    with Collectives() as collectives:
        of_rank = optimizer.state_dict()
    assert not collectives.seen[True]
    torch.save(optimizer.full_state_dict(), file := io.BytesIO())

    alone, resumed = build("alone", kind)
    with pytest.warns(RuntimeWarning, match="full_state_dict"):
        resumed.load_state_dict(of_rank)
    alone.load_state_dict(model.module.state_dict())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    fit(alone, resumed, range(HALF_WAY, STEPS))
    check_result(alone, resumed, kind)


def each_rank_resumes_from_its_own_file(kind):
    model, optimizer = build("ddp", kind)
    fit(model, optimizer, range(HALF_WAY), **my_share())
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    copy, resumed = build("ddp", kind)
    copy.load_state_dict(model.state_dict())
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        fit(copy, resumed, range(HALF_WAY, STEPS), **my_share())
    check_result(copy, resumed, kind)
