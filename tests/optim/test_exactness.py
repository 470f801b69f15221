"""The optimizers against the paper, the authors' results and torch."""

import json

import numpy as np
import pytest
import torch

from clipopt import (
    ClippedSGD,
    ClippedSSTM,
    HolderSSTM,
    RestartedClippedSGD,
    RestartedClippedSSTM,
    reference,
)
from clipopt.datasets import load_libsvm
from tests.support import SHARED, assert_close, averaged_values, needs_shared, set_grads, values

START = np.linspace(-2, 3, 6)
NOISE = np.random.default_rng(0).standard_t(2, (120, 6))


def gradient(x, k):
    return np.linspace(0.1, 2, 6) * x + NOISE[k]


def minimise(make, start, oracle, steps):
    param = make.tensor(start, torch.float64)
    optimizer = make([param])
    for k in range(steps):
        param.grad = make.tensor(oracle(param.cpu().numpy(), k), torch.float64)
        optimizer.step()
    return averaged_values(optimizer, [param])[0].cpu().numpy()


def plain_run(cls, start, oracle, steps, **options):
    param = torch.tensor(start)
    optimizer = cls([param], **options)
    for k in range(steps):
        param.grad = torch.tensor(oracle(param.numpy(), k))
        optimizer.step()
    optimizer.eval()
    return param.numpy()


def test_the_reference_is_algorithm_1_as_the_paper_prints_it():
    total, y, z, a, smoothness, b = 0.0, START, START, 25, 2, 0.3
    for k in range(120):
        alpha = (k + 2) / (2 * a * smoothness)
        previous, total = total, total + alpha
        g = gradient((previous * y + alpha * z) / total, k)
        z = z - alpha * g * min(1, b / alpha / np.linalg.norm(g))
        y = (previous * y + alpha * z) / total
    found = plain_run(reference.ClippedSSTM, START, gradient, 120, lr=1 / (a * smoothness), clip=b)
    np.testing.assert_allclose(found, y, rtol=0, atol=1e-12)


@pytest.mark.parametrize("clip", [None, 0.3, 3.0, "auto"])
@pytest.mark.parametrize(
    ("cls", "options"),
    [
        (ClippedSSTM, {"lr": 0.02}),
        (ClippedSGD, {"lr": 0.02, "average": True}),
        (ClippedSGD, {"lr": 0.02, "momentum": 0.9, "weight_decay": 0.1}),
    ],
    ids=["sstm", "sgd-mean", "sgd-momentum"],
)
def test_the_paper_s_methods_take_the_steps_of_the_reference(maker, cls, options, clip):
    found = minimise(maker(cls, clip=clip, **options), START, gradient, 120)
    plain = getattr(reference, cls.__name__)
    expected = plain_run(plain, START, gradient, 120, clip=clip, **options)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


def test_the_automatic_step_of_sstm_is_that_of_the_reference(maker):
    def oracle(x, k):
        return gradient(x, k) * (k % 50 != 7)

    expected = plain_run(reference.ClippedSSTM, START, oracle, 120)
    found = minimise(maker(ClippedSSTM), START, oracle, 120)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("decay", [2**-0.5, 0.5])
@pytest.mark.parametrize(
    ("cls", "plain", "options"),
    [
        (RestartedClippedSSTM, reference.ClippedSSTM, {}),
        (RestartedClippedSGD, reference.ClippedSGD, {"average": True}),
    ],
    ids=["sstm", "sgd"],
)
def test_each_stage_of_a_restarted_method_is_a_new_run(maker, cls, plain, options, decay):
    """Algorithms 3 and 4."""
    expected = START
    for stage in range(4):

        def oracle(x, k, stage=stage):
            return gradient(x, 30 * stage + k)

        expected = plain_run(plain, expected, oracle, 30, lr=0.02, clip=2 * decay**stage, **options)
    make = maker(cls, lr=0.02, clip=2.0, restart_every=30, stages=4, clip_decay=decay)
    np.testing.assert_allclose(minimise(make, START, gradient, 120), expected, rtol=0, atol=1e-12)


@needs_shared
@pytest.mark.parametrize("dataset", ["heart", "a9a"])
def test_the_authors_trajectories_are_matched(maker, dataset):
    cases = json.loads((SHARED / "reference" / "trajectories.json").read_text())
    (case,) = [case for case in cases if case["dataset"] == dataset]
    features, labels = load_libsvm(SHARED / "data" / dataset, dtype=torch.float64)
    rows = (features.to_dense() * labels[:, None]).numpy()
    shape = case["steps"], case["batch_size"]
    draws = np.random.RandomState(case["seed"]).randint(len(rows), size=shape)

    def oracle(x, k):
        batch = rows[draws[k]]
        return -batch.T @ (1 / (1 + np.exp(batch @ x))) / len(batch)

    assert len(case["runs"]) == 4
    for theirs in case["runs"]:
        cls = ClippedSSTM if "sstm" in theirs["method"] else ClippedSGD
        make = maker(cls, lr=theirs["lr"], clip=theirs["clip"])
        found = minimise(make, np.full(rows.shape[1], case["start"]), oracle, case["steps"])
        np.testing.assert_allclose(found, theirs["result"], rtol=0, atol=1e-10)


def clip_as_torch_does(params, mode, level):
    if mode == "value":
        torch.nn.utils.clip_grad_value_(params, level)
    for together in {"global": [params], "tensor": [[p] for p in params], "value": []}[mode]:
        torch.nn.utils.clip_grad_norm_(together, level)


@pytest.mark.parametrize("mode", ["global", "tensor", "value"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"momentum": 0.9},
        {"momentum": 0.9, "nesterov": True},
        {"weight_decay": 0.1},
        {"maximize": True, "weight_decay": 0.1},
        {"momentum": 0.5, "nesterov": True, "weight_decay": 0.1, "maximize": True},
    ],
)
def test_sgd_is_torchs_clipping_and_sgd(maker, options, mode):
    make = maker(ClippedSGD, lr=0.05, clip=2.0, clip_mode=mode, **options)
    ours, theirs = make.params(), make.params()
    optimizer, peer = make(ours), torch.optim.SGD(theirs, lr=0.05, **options)
    for step in range(20):
        set_grads(ours, step)
        optimizer.step()
        set_grads(theirs, step)
        clip_as_torch_does(theirs, mode, 2.0)
        peer.step()
    assert_close(values(ours), values(theirs))


@pytest.mark.parametrize(
    "options",
    [
        {"lr": 0.3, "clip": None},
        {"lr": 0.3, "clip": 0.5},
        {"lr": 0.3, "clip": 0.5, "clip_mode": "value"},
        {},
        {"precondition": True},
        {"precondition": True, "lr": 0.01, "clip": 0.5},
    ],
)
@pytest.mark.slow
def test_sstm_with_weight_decay_finds_the_regularised_optimum(maker, options):
    curvature, centre = np.linspace(0.5, 2, 6), START
    make = maker(ClippedSSTM, weight_decay=0.5, **options)
    found = minimise(make, np.zeros(6), lambda x, k: curvature * (x - centre), 1000)
    np.testing.assert_allclose(found, curvature * centre / (curvature + 0.5), atol=1e-3)


@needs_shared
def test_holder_sstm_takes_the_steps_of_the_authors_code(maker):
    recorded = json.loads((SHARED / "reference" / "holder.json").read_text())
    scale, noise = np.array(recorded["scale"]), np.array(recorded["noise"])
    assert len(recorded["runs"]) == 6
    for run in recorded["runs"]:
        make = maker(HolderSSTM, **{name: run[name] for name in ("lr", "nu", "clip")})
        found = minimise(make, recorded["start"], lambda x, j: scale * x + noise[j], len(noise))
        np.testing.assert_allclose(found, run["y"], rtol=0, atol=1e-10)


@pytest.mark.parametrize("nu", [0.0, 0.4, 1.0])
@pytest.mark.parametrize("max_history", [1.0, 0.9])
def test_holder_sstm_is_the_method_of_its_formulas(maker, nu, max_history):
    alphas = 0.05 / 2 * np.arange(1, 122) ** (2 * nu / (1 + nu))
    weights = np.maximum(alphas / alphas.cumsum(), 1 - max_history)
    y = z = START
    for j in range(120):
        g = gradient(y + weights[j] * (z - y), j)
        z = z - alphas[j] * g * min(1, 0.1 / alphas[j] / np.linalg.norm(g))
        y = y + weights[j] * (z - y)
    make = maker(HolderSSTM, lr=0.05, nu=nu, clip=0.1, max_history=max_history)
    np.testing.assert_allclose(minimise(make, START, gradient, 120), y, rtol=0, atol=1e-12)


@pytest.mark.parametrize("maximize", [False, True])
def test_holder_sstm_adds_its_decay_to_the_gradient_that_it_descends(maker, maximize):
    sign, options = -1 if maximize else 1, {"lr": 0.05, "nu": 0.5, "clip": 1e9}
    decaying = maker(HolderSSTM, **options, weight_decay=0.3, maximize=maximize)
    found = minimise(decaying, START, lambda x, k: sign * gradient(x, k), 120)
    plain = maker(HolderSSTM, **options)
    expected = minimise(plain, START, lambda x, k: gradient(x, k) + 0.3 * x, 120)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", reference.__all__)
def test_the_reference_refuses_a_checkpoint_that_it_would_resume_wrongly(name):
    optimizer = getattr(reference, name)([torch.ones(2)])
    with pytest.raises(NotImplementedError, match=f"use clipopt.{name}"):
        optimizer.load_state_dict(optimizer.state_dict())


@pytest.mark.parametrize("name", reference.__all__)
def test_the_reference_refuses_a_gradient_taken_at_the_averaged_weights(name):
    optimizer = getattr(reference, name)(params := [torch.ones(2)])
    set_grads(params, 0)
    optimizer.eval()
    with pytest.raises(RuntimeError, match=r"call optimizer\.train"):
        optimizer.step()
    optimizer.train()
    optimizer.step()
    assert not params[0].equal(torch.ones(2))
