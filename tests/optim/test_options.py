"""The common suite: valid and invalid configurations."""

import math

import numpy as np
import pytest
import torch

from clipopt import ClippedSGD, ClippedSSTM, HolderSSTM, RestartedClippedSGD, RestartedClippedSSTM
from tests.support import FIXED, assert_identical, run, set_grads, through_file, values

INVALID = [
    *[("clip", value, '> 0, "auto" or None') for value in (-1, 0, math.nan, "Auto", True, [1])],
    *[("lr", value, ">= 0") for value in (-0.1, math.nan, math.inf, "0.1", torch.tensor(-1.0))],
    ("lr", torch.ones(2), "holds one"),
    ("weight_decay", -1, ">= 0"),
    ("maximize", "yes", "True or False"),
    ("clip_mode", "norm", "'global', 'tensor', 'value'"),
    ("nonfinite", "ignore", "'skip', 'raise'"),
    ("backend", "cuda", "'auto', 'torch', 'fused'"),
]


@pytest.mark.parametrize("make", FIXED.values(), ids=FIXED)
@pytest.mark.parametrize(("name", "value", "allowed"), INVALID)
@pytest.mark.backend_free
def test_a_bad_option_is_named_with_its_range(make, name, value, allowed):
    first, *rest = make.params()
    message = f"{name} must be .*{allowed}"
    with pytest.raises(ValueError, match=message):
        make([first], **{name: value})
    with pytest.raises(ValueError, match=message):
        make([{"params": [first], name: value}])
    optimizer = make([first])
    with pytest.raises(ValueError, match=message):
        optimizer.add_param_group({"params": rest, name: value})
    assert len(optimizer.param_groups) == 1


@pytest.mark.parametrize(
    ("cls", "options", "message"),
    [
        (ClippedSGD, {"momentum": 1.0}, "momentum"),
        (ClippedSGD, {"nesterov": True}, "momentum .* when nesterov"),
        (ClippedSSTM, {"precondition": "diagonal"}, "precondition"),
        (ClippedSSTM, {"process_group": "world"}, "process_group"),
        (RestartedClippedSGD, {"restart_every": 0}, "restart_every"),
        (RestartedClippedSSTM, {"restart_every": 2.5}, "restart_every"),
        (RestartedClippedSSTM, {"restart_every": 5, "stages": 0}, "stages"),
        (RestartedClippedSSTM, {"restart_every": 5, "clip_decay": 1.5}, "clip_decay"),
    ],
)
def test_options_of_one_method_are_checked(cls, options, message):
    with pytest.raises(ValueError, match=message):
        cls([torch.zeros(1)], **options)


def test_options_of_the_whole_optimizer_cannot_differ_by_group():
    groups = [{"params": [torch.zeros(1)]}, {"params": [torch.zeros(1)], "restart_every": 3}]
    with pytest.raises(ValueError, match="restart_every must be the same in every group"):
        RestartedClippedSSTM(groups, restart_every=5)


@pytest.mark.parametrize(
    ("name", "value"), [("clip", -1.0), ("clip", "Auto"), ("lr", math.nan), ("clip_mode", "Value")]
)
@pytest.mark.backend_free
def test_a_bad_value_set_mid_run_stops_the_step(make, name, value):
    params = make.params()
    optimizer = make(params)
    run(optimizer, params, 2)
    before, optimizer.param_groups[0][name] = values(params), value
    with pytest.raises(ValueError, match=f"{name} must be"):
        optimizer.step()
    assert_identical(values(params), before)


@pytest.mark.parametrize("wrap", [np.float32, torch.tensor])
def test_numbers_may_come_from_numpy_or_torch(make_fixed, wrap):
    ends = []
    for number in (wrap, float):
        params = make_fixed.params()
        optimizer = make_fixed(params, lr=number(0.125), clip=number(0.5))
        run(optimizer, params, 6)
        optimizer.load_state_dict(through_file(optimizer.state_dict()))
        ends.append(values(params))
    assert_identical(*ends)


def test_the_level_can_change_kind_mid_run(make):
    params = make.params()
    optimizer, levels = make(params), []
    if make.cls is HolderSSTM:  # it has no automatic threshold, and must not go on with none
        optimizer.param_groups[0]["clip"] = "auto"
        set_grads(params, 0)
        with pytest.raises(ValueError, match="clip must be a number"):
            optimizer.step()
        return
    for step, clip in enumerate(["auto", None, 1e-3, "auto"]):
        optimizer.param_groups[0]["clip"] = clip
        set_grads(params, step)
        optimizer.step()
        levels.append(optimizer.stats.clip_level)
    assert levels[1] == math.inf
    assert levels[2] < 0.02 < levels[3] < math.inf
    assert all(param.isfinite().all() for param in params)


def test_an_option_of_another_optimizer_is_refused():
    with pytest.raises(ValueError, match="restart_every must be left out"):
        ClippedSSTM([{"params": [torch.zeros(1)], "restart_every": 3}])


def test_adams_options_in_a_group_get_a_warning():
    group = {"params": [torch.zeros(1)], "betas": (0.9, 0.95), "eps": 1e-6}
    with pytest.warns(RuntimeWarning, match="ClippedSSTM ignores Adam's.*remove betas, eps from"):
        ClippedSSTM([group])
