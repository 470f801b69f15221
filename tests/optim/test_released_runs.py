"""Runs, and optimizers saved whole, against what record_release.py recorded at 1f46cf8."""

import io

import pytest
import torch

from tests.optim.record_release import FOLDER, go_on, trajectory
from tests.support import PLACES, assert_identical, values

TRAJECTORIES = torch.load(FOLDER / "format1-trajectories.pt", weights_only=True)
SAVED_WHOLE = torch.load(FOLDER / "format1-whole.pt", weights_only=True)
BACKENDS = [backend for device, backend in PLACES if device == "cpu"]


def name_of(case):
    return "-".join(map(str, case))


def assert_same_outcome(actual, expected):
    assert actual[0] == pytest.approx(expected[0], rel=1e-9, abs=1e-12)
    assert actual[1] == pytest.approx(expected[1], rel=1e-9, abs=1e-12)
    assert actual[2] == expected[2]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("case", TRAJECTORIES, ids=name_of)
def test_a_run_follows_its_released_path(case, backend):
    assert_same_outcome(trajectory(*case, backend), TRAJECTORIES[case])


@pytest.mark.parametrize("case", [it for it in SAVED_WHOLE if it[1] in BACKENDS], ids=name_of)
def test_an_optimizer_saved_whole_goes_on(case):
    content, weights, expected = SAVED_WHOLE[case]
    optimizer = torch.load(io.BytesIO(bytes(content.tolist())), weights_only=False)
    assert_identical(values(optimizer.param_groups[0]["params"]), weights)
    assert_same_outcome(go_on(optimizer), expected)
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer.stats.steps == 9
