"""The matrix preconditioner's work, shared among ranks, as each rank checks it."""

import io
import warnings
from itertools import pairwise
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.fsdp import fully_shard

from clipopt import AutoSSTM
from clipopt._matrix import whitening
from tests.frameworks.on_ranks import Collectives, world_mesh
from tests.frameworks.support import assert_same_weights, fit, my_share

STEPS, HALF_WAY = 26, 11


def build(how, depth=3):
    """Its matrices have whole sides and blocks, and shards that are uneven or empty."""
    torch.manual_seed(0)
    widths = [4, *[32, 161] * depth, 2, 1]
    layers = [nn.Linear(*pair) for pair in pairwise(widths)]
    model = nn.Sequential(*(part for layer in layers for part in (layer, nn.Tanh())))[:-1].double()
    if how == "fsdp2":
        fully_shard(model, mesh=world_mesh())
    elif how == "ddp":
        model = nn.parallel.DistributedDataParallel(model)
    replicas = dist.group.WORLD if how == "ddp" else None
    return model, AutoSSTM(model.parameters(), precondition="matrix", replicas=replicas)


def check_result(model, optimizer):
    plain, plain_optimizer = build("alone")
    fit(plain, plain_optimizer, range(STEPS))
    optimizer.eval()
    plain_optimizer.eval()
    assert_same_weights(model.state_dict(), plain.state_dict(), tolerance=1e-8)


def takes_the_steps_of_one_process(how):
    model, optimizer = build(how)
    fit(model, optimizer, range(STEPS), **my_share())
    check_result(model, optimizer)


def holds_and_does_its_share(how):
    def costs(how, **share):
        model, optimizer = build(how, depth=6)
        with mock.patch.object(whitening, "whiten", wraps=whitening.whiten) as whiten:
            fit(model, optimizer, range(2), **share)
        work = sum(len(call.args[0]) * call.args[1].multiplications for call in whiten.mock_calls)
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


def collectives_do_not_grow_with_the_model(how):
    def counts(depth):
        model, optimizer = build(how, depth)
        fit(model, optimizer, range(2), **my_share())
        for _ in range(4):  # one of these measures the travel
            with Collectives() as collectives:
                optimizer.step()
            yield collectives.seen[True]

    found = list(counts(1))
    assert found == list(counts(5))
    assert max(found) <= {"ddp": 2, "fsdp2": 5}[how]


def ddp_without_replicas_steps_on_one_rank():
    model, optimizer = build("alone")
    with Collectives() as collectives:
        if dist.get_rank() == 0:
            fit(model, optimizer, range(2))
            optimizer.state_dict()
    assert not collectives.seen[True]


def save_half_way(how, folder, flat):
    model, optimizer = build(how)
    fit(model, optimizer, range(HALF_WAY), **my_share())
    options = StateDictOptions(flatten_optimizer_state_dict=flat)
    weights, state = get_state_dict(model, optimizer, options=options)
    dcp.save({"model": weights, "optimizer": state}, checkpoint_id=folder)


def resume(how, folder, flat):
    model, optimizer = build(how)
    options = StateDictOptions(flatten_optimizer_state_dict=flat)
    weights, state = get_state_dict(model, optimizer, options=options)
    dcp.load({"model": weights, "optimizer": state}, checkpoint_id=folder)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        set_state_dict(
            model, optimizer, model_state_dict=weights, optim_state_dict=state, options=options
        )
        fit(model, optimizer, range(HALF_WAY, STEPS), **my_share())
    check_result(model, optimizer)


def one_rank_saves_for_all():
    """`full_state_dict` resumes anywhere. One rank's `state_dict` warns of what it lacks."""
    model, optimizer = build("ddp")
    fit(model, optimizer, range(HALF_WAY), **my_share())
    with Collectives() as collectives:
        own = optimizer.state_dict()
    assert not collectives.seen[True]
    torch.save(optimizer.full_state_dict(), file := io.BytesIO())

    alone, resumed = build("alone")
    with pytest.warns(RuntimeWarning, match="full_state_dict"):
        resumed.load_state_dict(own)
    alone.load_state_dict(model.module.state_dict())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    fit(alone, resumed, range(HALF_WAY, STEPS))
    check_result(alone, resumed)
