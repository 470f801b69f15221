"""Learning rates that have no effect, and the guard on SGD's first gradient."""

import warnings

import numpy as np
import pytest
import torch
from torch.optim import lr_scheduler as schedulers

from clipopt import ClippedSGD, ClippedSSTM, RestartedClippedSSTM
from clipopt._backends.host import can_read
from clipopt._optim.advice import DEVICE_CHECK_INTERVAL
from tests.support import run, through_file


def warnings_of(optimizer, params, after_step=lambda: None, steps=30):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step in range(steps):
            run(optimizer, params, [step])
            after_step()
    return [str(warning.message) for warning in caught]


def plateau(optimizer):
    scheduler = schedulers.ReduceLROnPlateau(optimizer, patience=20, min_lr=0.1)
    return lambda: scheduler.step(1.0)


def by_hand(optimizer):
    optimizer.param_groups[0]["lr"] = 0.5
    return lambda: None


@pytest.mark.parametrize("mode", ["global", "tensor"])
@pytest.mark.parametrize(
    "lower",
    [
        plateau,
        by_hand,
        lambda optimizer: schedulers.LinearLR(optimizer, 0.1, total_iters=10).step,
        lambda optimizer: schedulers.OneCycleLR(optimizer, 2.0, 200, cycle_momentum=False).step,
    ],
    ids=["plateau", "by hand", "warm-up", "one cycle"],
)
@pytest.mark.parametrize("lr", [float, torch.tensor])
def test_a_lowered_rate_with_no_effect_gets_one_warning(maker, lr, lower, mode):
    make = maker(ClippedSSTM, lr=lr(1.0), clip_mode=mode)
    params = make.params()
    optimizer = make(params)
    # A GPU is asked once in 100 steps.
    steps = 30 if can_read(params[0].detach()) else DEVICE_CHECK_INTERVAL + 1
    (message,) = warnings_of(optimizer, params, lower(optimizer), steps)
    assert "AutoSSTM" in message


def test_a_group_with_a_lower_rate_gets_it_too(maker):
    make = maker(RestartedClippedSSTM, restart_every=10)
    params = make.params()
    optimizer = make([{"params": params[:1], "lr": 0.1}, {"params": params[1:]}])
    assert len(warnings_of(optimizer, params)) == 1


@pytest.mark.parametrize(
    ("options", "gamma"), [({"lr": 0.5}, 1.0), ({"lr": 1e-6}, 0.9), ({"clip": 1.0}, 0.9)], ids=str
)
def test_a_rate_that_is_steady_or_that_acts_gets_none(maker, options, gamma):
    make = maker(ClippedSSTM, **options)
    params = make.params()
    optimizer = make(params)
    assert not warnings_of(optimizer, params, schedulers.ExponentialLR(optimizer, gamma).step)


def sequence(optimizer):
    parts = schedulers.LinearLR(optimizer, 0.01), schedulers.CosineAnnealingLR(optimizer, 50)
    return schedulers.SequentialLR(optimizer, parts, [5])


# Each reaches a rate of 1, from the one that the optimizer is given.
WARM_UPS = {
    "linear": (1.0, lambda optimizer: schedulers.LinearLR(optimizer, 0.04)),
    "constant": (1.0, lambda optimizer: schedulers.ConstantLR(optimizer, 0.01)),
    "lambda": (1.0, lambda optimizer: schedulers.LambdaLR(optimizer, lambda step: (step + 1) / 50)),
    "sequence": (1.0, sequence),
    "one cycle": (1e-3, lambda optimizer: schedulers.OneCycleLR(optimizer, 1.0, 100)),
    "cyclic": (1e-3, lambda optimizer: schedulers.CyclicLR(optimizer, 1e-3, 1.0, 10)),
    "swa": (1e-3, lambda optimizer: torch.optim.swa_utils.SWALR(optimizer, 1.0)),
}


@pytest.mark.parametrize("lr", [float, torch.tensor])
@pytest.mark.parametrize("name", WARM_UPS)
def test_a_first_gradient_is_clipped_for_the_peak_of_a_warm_up(maker, name, lr):
    make = maker(ClippedSGD, lr=lr(WARM_UPS[name][0]), momentum=0.9)
    param = make.tensor([0.0])
    optimizer, param.grad = make([param]), make.tensor([1e6])
    scheduler = WARM_UPS[name][1](optimizer)
    scheduler.optimizer.step()
    assert optimizer.stats.clip_level == pytest.approx(0.1)


@pytest.mark.parametrize(("first", "told"), [(1e6, 1), (1.0, 0)])
def test_a_rate_that_rises_unannounced_past_a_first_outlier_gets_a_warning(maker, first, told):
    make = maker(ClippedSGD, lr=1e-3, momentum=0.9)
    param = make.tensor([0.0])
    optimizer, param.grad = make([param]), make.tensor([first])
    optimizer.step()
    found = warnings_of(optimizer, [param], lambda: optimizer.param_groups[0].update(lr=0.1))
    assert ["max_lr" in message for message in found] == [True] * told


@pytest.mark.parametrize(
    ("name", "value"), [("lr", -1e-9), ("lr", np.float64(0.5)), ("weight_decay", -1e-18)]
)
@pytest.mark.filterwarnings("ignore:weights are changed")
@pytest.mark.backend_free
def test_whatever_a_schedule_ends_on_can_be_shown_saved_and_loaded(make, name, value):
    params = make.params()
    optimizer, other = make(params), make(params)
    run(optimizer, params, 3)
    optimizer.param_groups[0][name] = value
    params[0].data.mul_(0.999)
    optimizer.eval()
    other.load_state_dict(through_file(optimizer.state_dict()))
    assert other.param_groups[0][name] == value
