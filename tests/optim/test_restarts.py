import math

import pytest
import torch

from clipopt import ClippedSGD, ClippedSSTM, RestartedClippedSGD, RestartedClippedSSTM
from tests.support import assert_close, assert_identical, averaged_values, run, values

PAIRS = [
    (RestartedClippedSGD, ClippedSGD, {"momentum": 0.5}),
    (RestartedClippedSSTM, ClippedSSTM, {}),
    (RestartedClippedSSTM, ClippedSSTM, {"precondition": True}),
]


@pytest.mark.parametrize("mode", ["global", "tensor"])
@pytest.mark.parametrize("clip", [1.0, "auto"])
@pytest.mark.parametrize(("restarted", "plain", "options"), PAIRS)
def test_each_stage_is_a_new_optimizer(maker, restarted, plain, options, clip, mode):
    options = {"lr": 0.05, "clip_mode": mode, **options}
    make = maker(restarted, clip=clip, restart_every=6, clip_decay=0.5, **options)
    make_plain = maker(plain, **options, **({"average": True} if plain is ClippedSGD else {}))
    params, staged = make.params(), make.params()
    optimizer = make(params)
    for stage in range(3):
        steps = range(6 * stage, 6 * stage + 6)
        fresh = make_plain(staged, clip=clip if clip == "auto" else clip / 2**stage)
        run(fresh, staged, steps)
        fresh.eval()
        run(optimizer, params, steps)
        assert_identical(values(params), values(staged))
        assert (optimizer.stats.stage, optimizer.stats.stage_steps) == (stage + 1, 0)


@pytest.mark.parametrize("training", [True, False])
def test_a_restart_by_hand_is_a_new_optimizer_at_the_result(make, training):
    params = make.params()
    options = {"clip_decay": 1.0, "stages": None} if "restart_every" in make.options else {}
    optimizer = make(params, **options)
    run(optimizer, params, 3)
    fresh_params = averaged_values(optimizer, params)
    optimizer.train(training)
    optimizer.restart()
    assert optimizer.in_train_mode == training
    optimizer.train()
    run(optimizer, params, range(3, 9))
    run(make(fresh_params, **options), fresh_params, range(3, 9))
    assert_identical(values(params), fresh_params)
    assert optimizer.stats.steps == 9


@pytest.mark.parametrize("cls", [RestartedClippedSGD, RestartedClippedSSTM])
def test_a_resting_parameter_restarts_with_the_rest(maker, cls):
    make = maker(cls, lr=0.1, clip=1.0, restart_every=4)
    params = make.params()
    optimizer = make(params)
    run(optimizer, params, 3)
    expected, params[0].grad = averaged_values(optimizer, params[:1]), None
    run(optimizer, params[1:], 1)
    assert_close(values(params[:1]), expected)


def levels_of(optimizer, params, steps):
    for step in range(steps):
        run(optimizer, params, [step])
        yield optimizer.stats.clip_level


def test_the_last_stage_goes_on_at_its_level(maker):
    make = maker(RestartedClippedSGD, clip=8.0, restart_every=2, stages=3, clip_decay=0.5)
    params = make.params()
    optimizer = make(params)
    assert list(levels_of(optimizer, params, 9)) == [8, 8, 4, 4, 2, 2, 2, 2, 2]
    assert (optimizer.stats.stage, optimizer.stats.stage_steps) == (2, 5)


def test_an_open_ended_run_stops_decaying_and_says_so(maker):
    make = maker(RestartedClippedSGD, clip=1.0, restart_every=1)
    params = make.params()
    with pytest.warns(RuntimeWarning, match="stages=") as caught:
        levels = list(levels_of(make(params), params, 60))
    assert len(caught) == 1
    assert levels[2] == pytest.approx(0.5)
    assert math.isclose(levels[-1], 1 / 1024)


def test_asking_for_a_vanishing_level_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="raise clip_decay"):
        RestartedClippedSSTM([torch.zeros(1)], clip=1.0, restart_every=5, stages=1000)


def test_a_layer_that_joined_late_begins_the_next_stage_with_the_others(maker):
    make = maker(RestartedClippedSSTM, lr=0.05, clip=0.5, restart_every=60, clip_mode="tensor")
    early, late = params = make.params(shapes=[(4,), (4,)])
    optimizer = make(params)
    run(optimizer, [early], 55)
    run(optimizer, params, 5)
    twin = [late.detach().clone()]
    run(optimizer, [late], 3)
    run(make(twin, clip=0.5 * 2**-0.5), twin, 3)
    assert_close(values([late]), twin)
