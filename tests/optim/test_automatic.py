"""clip="auto" and preconditioning under outliers and changes of scale."""

import pytest
import torch

from clipopt import AutoSSTM, ClippedSGD, ClippedSSTM, RestartedClippedSGD, RestartedClippedSSTM
from clipopt._engine.state_tensors import WIDTH
from tests.support import Maker, averaged_values, saved_notes

MAKERS = {
    "sgd": Maker(ClippedSGD, {"lr": 0.05}),
    "sstm": Maker(ClippedSSTM),
    "auto-sstm": Maker(AutoSSTM),
    "preconditioned": Maker(ClippedSSTM, {"precondition": True}),
    "restarted-sgd": Maker(RestartedClippedSGD, {"lr": 0.05, "restart_every": 100}),
    "restarted-sstm": Maker(RestartedClippedSSTM, {"restart_every": 100}),
}
MODES = ("global", "tensor", "value")
DISTURBANCES = {
    "outlier first": lambda step: 1e30 if step == 0 else 1.0,
    "burst first": lambda step: 1e12 if step < 5 else 1.0,
    "zeros first": lambda step: float(step >= 20),
    "tiny first": lambda step: 1e-20 if step == 0 else 1.0,
    "burst": lambda step: 1e12 if 130 <= step < 160 else 1.0,
}


@pytest.mark.parametrize("disturbance", DISTURBANCES)
@pytest.mark.parametrize(
    ("name", "mode"),
    [(name, mode) for name in MAKERS for mode in ([None] if name == "auto-sstm" else MODES)],
)
@pytest.mark.pairwise
@pytest.mark.slow
def test_training_survives(name, disturbance, mode):
    x = torch.full((20,), 2.0)
    optimizer, furthest = MAKERS[name]([x], **({"clip_mode": mode} if mode else {})), 0.0
    for step in range(600):
        scale = DISTURBANCES[disturbance](step)
        x.grad = scale * (torch.randn(20) if scale > 1 else x + 0.1 * torch.randn(20))
        optimizer.step()
        furthest = max(furthest, x.abs().max().item())
    assert furthest < 12
    assert averaged_values(optimizer, [x])[0].norm() < 0.3  # from 8.9
    assert optimizer.stats.skipped_steps == 0


def test_a_first_outlier_moves_sgd_by_a_tenth(maker):
    make = maker(ClippedSGD, lr=0.5)
    x = make.tensor([0.0])
    x.grad = make.tensor([1e30])
    make([x]).step()
    assert x.item() == pytest.approx(-0.1)


def test_gaussian_noise_is_not_clipped():
    x = torch.zeros(100)
    optimizer = ClippedSGD([x])
    for _ in range(1000):
        x.grad = x + torch.randn(100)
        optimizer.step()
    assert optimizer.stats.clipped_steps == 0


@pytest.mark.parametrize("name", ["sstm", "preconditioned", "auto-sstm"])
@pytest.mark.parametrize("distance", [1e-2, 1e3])
@pytest.mark.parametrize("smoothness", [1e-2, 1e8])
@pytest.mark.slow
def test_the_defaults_need_neither_l_nor_the_distance(smoothness, distance, name):
    x = torch.zeros(10)
    optimizer = MAKERS[name]([x])
    for _ in range(1500):
        x.grad = smoothness * (x - distance + 0.1 * distance * torch.randn(10))
        optimizer.step()
    assert (averaged_values(optimizer, [x])[0] / distance - 1).abs().max() < 0.03


def test_preconditioning_solves_a_badly_scaled_problem_despite_outliers():
    curvature, errors = torch.logspace(0, 6, 10), []
    for precondition in (False, True):
        x = torch.ones(10)
        optimizer = ClippedSSTM([x], precondition=precondition)
        for step in range(1000):
            x.grad = (
                1e25 * torch.randn(10) if step == 0 else curvature * (x + 0.1 * torch.randn(10))
            )
            x.grad += 1e20 * torch.randn(10) * (step % 100 == 50)
            x.grad[0] *= 1e4 if step == 600 else 1  # too small to show in the norm
            optimizer.step()
        errors.append(averaged_values(optimizer, [x])[0].abs().max())
    assert errors[0] > 0.9
    assert errors[1] < 0.1


def test_the_automatic_state_is_a_few_scalars(make_automatic):
    params = make_automatic.params(shapes=[(1000,)])
    optimizer = make_automatic(params)
    params[0].grad = torch.ones_like(params[0])
    optimizer.step()
    saved = optimizer.state_dict()
    assert len(saved_notes(saved)["run"]) <= WIDTH
    assert all(type(v) in (bool, int, float) for v in saved_notes(saved)["run"].values())
