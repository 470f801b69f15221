"""Checkpoints of a network, which record_network.py saved with each release, open and go on."""

import copy
import io
import itertools

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, set_state_dict

import clipopt
from tests.optim.releases.record_network import (
    MAKERS,
    SAVED_AT,
    Network,
    averaged_weights,
    distributed_state,
    losses_from_here,
    sharded,
)
from tests.optim.releases.record_release import FOLDER
from tests.support import assert_identical

CASES = {
    (version, *case): saved
    for version in (2, 3)
    for case, saved in torch.load(FOLDER / f"format{version}-network.pt", weights_only=True).items()
}
each_case = pytest.mark.parametrize(("version", "name", "training"), CASES)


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
def test_a_state_dict(place, version, name, training):
    saved, model = CASES[version, name, training], Network()
    if place[0] != "cpu":
        pytest.skip("the recorded batches are on the CPU")
    optimizer = MAKERS[name].on(*place)(model.parameters())
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(copy.deepcopy(saved["optimizer"]))  # AdamW would write to it
    assert_identical(averaged_weights(model, optimizer), saved["averaged"])
    assert_goes_on(name, saved["losses"], model, optimizer)


@each_case
def test_an_optimizer_saved_whole(version, name, training):
    saved, model = CASES[version, name, training], Network()
    params, optimizer = torch.load(io.BytesIO(saved["whole"].numpy()), weights_only=False)
    model.load_state_dict(dict(zip(saved["model"], params, strict=True)), assign=True)
    assert_identical(averaged_weights(model, optimizer), saved["averaged"])
    assert_goes_on(name, saved["losses"], model, optimizer)


@pytest.mark.filterwarnings("error")
def test_a_side_that_was_saved_whole_keeps_its_diagonal_blocks():
    """The 170 columns are now three blocks of 57, of which the last has one column of padding."""
    saved, shape = copy.deepcopy(CASES[2, "auto-sstm-matrix", True]["optimizer"]), (40, 170)
    state = saved["state"][1] | {name: torch.ones(shape) for name in ("y", "z", "second_moment")}
    parts = ("covariance", "root", "inverse_root")
    for part, (side, n) in itertools.product(parts, zip(("left", "right"), shape, strict=True)):
        state[f"{side}_{part}"] = torch.arange(1.0, n * n + 1).view(n, n)
    group = saved["param_groups"][0] | {"params": [0], "shapes": [shape], "kind": "AutoSSTM"}
    optimizer = clipopt.AutoSSTM([param := torch.ones(shape)], precondition="matrix")
    optimizer.load_state_dict({"state": {0: state}, "param_groups": [group]})
    for part in parts:
        whole, padding = state[f"right_{part}"], torch.eye(1) * (part != "covariance")
        last = torch.block_diag(whole[114:, 114:], padding)
        expected = torch.stack([whole[:57, :57], whole[57:114, 57:114], last])
        assert_identical(optimizer.state[param][f"right_{part}"], expected)
        assert_identical(optimizer.state[param][f"left_{part}"], state[f"left_{part}"])


def resume_distributed(folder, name, training, flat):
    """test_distributed.py runs this, in one process and on three ranks."""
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
