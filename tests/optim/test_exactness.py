"""The optimizers against the paper, the authors' results and torch."""

import json

import numpy as np
import pytest
import torch

from clipopt import ClippedSGD, ClippedSSTM, RestartedClippedSGD, RestartedClippedSSTM
from clipopt.datasets import load_libsvm
from tests import reference
from tests.support import SHARED, assert_close, needs_shared, result, set_grads, values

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
    return result(optimizer, [param])[0].cpu().numpy()


def sstm(x, oracle, steps, level):
    return reference.clipped_sstm(x, oracle, steps, 25, 2, level)


def sgd(x, oracle, steps, level):
    return reference.clipped_sgd(x, oracle, steps, 0.02, level)


@pytest.mark.parametrize("level", [None, 0.3, 3.0])
@pytest.mark.parametrize(
    ("cls", "options", "method"), [(ClippedSSTM, {}, sstm), (ClippedSGD, {"average": True}, sgd)]
)
def test_the_plain_methods_are_the_papers(maker, cls, options, method, level):
    found = minimise(maker(cls, lr=0.02, clip=level, **options), START, gradient, 120)
    np.testing.assert_allclose(found, method(START, gradient, 120, level), rtol=0, atol=1e-12)


@pytest.mark.parametrize("decay", [2**-0.5, 0.5])
@pytest.mark.parametrize(
    ("cls", "method"), [(RestartedClippedSSTM, sstm), (RestartedClippedSGD, sgd)]
)
def test_the_restarted_methods_are_the_papers(maker, cls, method, decay):
    make = maker(cls, lr=0.02, clip=2.0, restart_every=30, stages=4, clip_decay=decay)
    expected = reference.restarted(method, START, gradient, 30, 2.0 * decay ** np.arange(4))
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
def test_sstm_with_weight_decay_finds_the_regularised_optimum(maker, options):
    curvature, centre = np.linspace(0.5, 2, 6), START
    make = maker(ClippedSSTM, weight_decay=0.5, **options)
    found = minimise(make, np.zeros(6), lambda x, k: curvature * (x - centre), 1000)
    np.testing.assert_allclose(found, curvature * centre / (curvature + 0.5), atol=1e-3)
