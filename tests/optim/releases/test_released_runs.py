"""Runs, and optimizers saved whole, against what record_release.py recorded of each release."""

import copy
import io

import pytest
import torch

from clipopt import AutoSSTM, StepClip
from clipopt._checks import FORMAT_VERSION
from tests.optim.releases.record_release import FOLDER, MAKERS, go_on, keeps_its_path, trajectory
from tests.optim.releases.test_released_formats import assert_no_jump
from tests.support import PLACES, assert_identical, averaged_values, flatten, values


def recorded(name):
    """The cases of every release, each with its format's number in front."""
    files = {version: FOLDER / f"format{version}-{name}.pt" for version in (1, 2, 3)}
    return {
        (version, *case): content
        for version, file in files.items()
        for case, content in torch.load(file, weights_only=True).items()
    }


TRAJECTORIES, SAVED_WHOLE = recorded("trajectories"), recorded("whole")
RUNS = sorted({case[1:] for case in TRAJECTORIES if keeps_its_path(MAKERS[case[1]])})
BACKENDS = [backend for device, backend in PLACES if device == "cpu"]


def name_of(case):
    return "-".join(map(str, case))


def assert_same_outcome(actual, expected):
    assert actual[0] == pytest.approx(expected[0], rel=1e-9, abs=1e-12)
    assert actual[1] == pytest.approx(expected[1], rel=1e-9, abs=1e-12)
    assert actual[2] == expected[2]


def assert_follows_every_release(run, backend):
    found = trajectory(*run, backend)
    for case, expected in TRAJECTORIES.items():
        if case[1:] == run:
            assert_same_outcome(found, expected)


@pytest.mark.parametrize(("name", "mode", "scenario"), RUNS)
def test_a_run_follows_its_released_path(name, mode, scenario):
    assert_follows_every_release((name, mode, scenario), "auto")


@pytest.mark.parametrize(("name", "mode", "scenario"), RUNS)
@pytest.mark.pairwise
def test_a_run_on_the_torch_backend_follows_its_released_path(name, mode, scenario):
    assert_follows_every_release((name, mode, scenario), "torch")


@pytest.mark.parametrize("case", [case for case in SAVED_WHOLE if case[2] in BACKENDS], ids=name_of)
def test_an_optimizer_saved_whole_goes_on(case):
    content, weights, expected = SAVED_WHOLE[case]
    optimizer = torch.load(io.BytesIO(bytes(content.tolist())), weights_only=False)
    assert_identical(values(optimizer.param_groups[0]["params"]), weights)
    if isinstance(optimizer, AutoSSTM):
        params = optimizer.param_groups[0]["params"]
        assert_identical(
            averaged_values(optimizer, params), [optimizer.state[param]["y"] for param in params]
        )
    found = go_on(optimizer)
    if keeps_its_path(MAKERS[case[1]]):
        assert_same_outcome(found, expected)
    else:
        for point in (0, 1):
            points = (torch.tensor(tensor[point]) for tensor in (found, expected))
            assert_no_jump(*points, flatten(weights))
        assert found[2] == expected[2]
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer.stats.steps == 9


def test_an_optimizer_saved_whole_can_be_scheduled_and_saved_again_before_it_steps():
    content, _, expected = SAVED_WHOLE[3, "sgd", "fused", True]
    optimizer = torch.load(io.BytesIO(bytes(content.tolist())), weights_only=False)
    StepClip(optimizer, 100)
    twin = copy.deepcopy(optimizer)
    assert twin.param_groups[0]["format_version"] == FORMAT_VERSION
    assert_same_outcome(go_on(twin), expected)
