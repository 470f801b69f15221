"""Checkpoints of a network, which record_network.py saved at 2c9fa19, open and go on."""

import copy
import io

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, set_state_dict

import clipopt
from tests.optim.record_network import (
    MAKERS,
    SAVED_AT,
    Network,
    averaged_weights,
    distributed_state,
    losses_from_here,
    sharded,
)
from tests.optim.record_release import FOLDER
from tests.support import assert_identical

CASES = torch.load(FOLDER / "format2-network.pt", weights_only=True)
each_case = pytest.mark.parametrize(("name", "training"), CASES)


def assert_goes_on(name, recorded_losses, model, optimizer, tolerance=1e-4):
    """AutoSSTM's path may change, but not with a jump. The others keep theirs."""
    assert optimizer.stats.steps == SAVED_AT
    losses = losses_from_here(model, optimizer)
    if MAKERS[name].cls is clipopt.AutoSSTM:
        # The paths agree for 10 steps, and may then part slowly.
        assert losses[:4] == pytest.approx(recorded_losses[:4], rel=0.01)
        assert all(new < 1.05 * old for new, old in zip(losses, recorded_losses, strict=True))
    else:
        assert losses == pytest.approx(recorded_losses, rel=tolerance)


@each_case
def test_a_state_dict(place, name, training):
    saved, model = CASES[name, training], Network()
    if place[0] != "cpu":
        pytest.skip("the recorded batches are on the CPU")
    optimizer = MAKERS[name].on(*place)(model.parameters())
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(copy.deepcopy(saved["optimizer"]))  # AdamW would write to it
    assert_identical(averaged_weights(model, optimizer), saved["averaged"])
    assert_goes_on(name, saved["losses"], model, optimizer)


@each_case
def test_an_optimizer_saved_whole(name, training):
    saved, model = CASES[name, training], Network()
    params, optimizer = torch.load(io.BytesIO(saved["whole"].numpy()), weights_only=False)
    model.load_state_dict(dict(zip(saved["model"], params, strict=True)), assign=True)
    assert_identical(averaged_weights(model, optimizer), saved["averaged"])
    assert_goes_on(name, saved["losses"], model, optimizer)


def resume_distributed(folder, name, training, flat):
    """tests/frameworks/test_distributed.py runs this, in one process and on three ranks."""
    model = sharded(Network()) if dist.is_initialized() else Network()
    optimizer = MAKERS[name](model.parameters())
    state = distributed_state(model, optimizer, flat)
    state |= {"averaged": Network().state_dict(), "losses": torch.empty(24)}
    dcp.load({f"{name}-{training}": state}, checkpoint_id=folder)
    set_state_dict(
        model,
        getattr(optimizer, "optimizer", optimizer),
        model_state_dict=state["model"],
        optim_state_dict=state["optimizer"],
        options=StateDictOptions(flatten_optimizer_state_dict=flat),
    )
    found = averaged_weights(model, optimizer)
    whole = {
        key: tensor.full_tensor() if dist.is_initialized() else tensor
        for key, tensor in found.items()
    }
    assert_identical(whole, dict(state["averaged"]))
    # The release sketched each shard apart, so its test for bias depended on the ranks.
    assert_goes_on(name, state["losses"].tolist(), model, optimizer, tolerance=1e-3)
