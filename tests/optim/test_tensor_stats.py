"""The figures of each parameter."""

import math

import pytest
import torch
from torch import nn

import clipopt
from clipopt import TensorStats
from tests.support import assert_identical, snapshot

KINDS = {
    "optimizer": lambda params, **options: clipopt.ClippedSGD(params, 0.1, **options),
    "clipper": lambda params, **options: clipopt.GradientClipper(
        torch.optim.SGD(params), **options
    ),
}


def two_tensors(device):
    return nn.ParameterDict({name: torch.zeros(1, device=device) for name in "ab"})


def step(model, optimizer, *sizes):
    for param, size in zip(model.parameters(), sizes, strict=True):
        param.grad = None if size is None else torch.full_like(param, size)
    optimizer.step()


@pytest.mark.parametrize("kind", KINDS)
def test_each_tensor_has_its_own_norm_threshold_and_share(any_place, kind):
    model = two_tensors(any_place[0])
    optimizer = KINDS[kind](model.parameters(), clip=2.0, clip_mode="tensor", backend=any_place[1])
    for sizes in (1, 8), (1, None), (4, 1), (1, 16):
        step(model, optimizer, *sizes)
    optimizer.zero_grad()
    assert optimizer.tensor_stats(model) == {
        "a": TensorStats(0, 1, 2, 1 / 4),
        "b": TensorStats(0, 16, 2, 2 / 3),
    }


@pytest.mark.parametrize("kind", KINDS)
def test_a_shared_threshold_is_the_model_s_and_the_norms_are_from_before_clipping(place, kind):
    model = two_tensors(place[0])
    optimizer = KINDS[kind](model.parameters(), clip=2.5, backend=place[1])
    step(model, optimizer, 1, 1)
    step(model, optimizer, 3, 4)
    assert list(optimizer.tensor_stats().values()) == [
        TensorStats(0, 3, 2.5, 0.5),
        TensorStats(0, 4, 2.5, 0.5),
    ]


@pytest.mark.filterwarnings("ignore:clipopt skipped a step")
def test_auto_sstm_shows_each_step_size_and_which_tensor_was_not_finite(any_place):
    model = two_tensors(any_place[0])
    groups = [{"params": [model["a"]]}, {"params": [model["b"]], "lr": 0.5}]
    optimizer = clipopt.AutoSSTM(groups, backend=any_place[1])
    step(model, optimizer, 1, 1)
    step(model, optimizer, 1, math.inf)
    first, second = optimizer.tensor_stats().values()
    assert (first.effective_lr, second.effective_lr) == pytest.approx((1e-3, 5e-4))
    assert (first.grad_norm, math.isfinite(second.grad_norm)) == (1, False)


def test_names_come_from_the_caller_or_torch_or_the_order():
    model = two_tensors("cpu")
    unnamed = clipopt.AutoSSTM(model.parameters())
    assert list(unnamed.tensor_stats()) == ["param_0", "param_1"]
    assert list(unnamed.tensor_stats({"only": model["b"]})) == ["param_0", "only"]
    assert list(unnamed.tensor_stats(model.named_parameters())) == ["a", "b"]
    twins = clipopt.AutoSSTM([{"params": [("weight", param)]} for param in model.parameters()])
    assert list(twins.tensor_stats()) == ["weight", "weight (1)"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_shares_are_not_saved_and_begin_again_after_a_load(kind):
    model = two_tensors("cpu")
    optimizer = KINDS[kind](model.parameters(), clip=2.0, clip_mode="tensor")
    step(model, optimizer, 9, 9)
    saved = snapshot(optimizer)
    assert "times_clipped" not in repr(saved)
    optimizer.load_state_dict(saved)
    assert_identical(snapshot(optimizer), saved)
    step(model, optimizer, 9, 1)
    assert [tensor.clipped_share for tensor in optimizer.tensor_stats().values()] == [1, 0]


def test_parameters_without_names_are_refused():
    model = nn.Linear(2, 2)
    with pytest.raises(TypeError, match="named_parameters"):
        clipopt.AutoSSTM(model.parameters()).tensor_stats(model.parameters())
