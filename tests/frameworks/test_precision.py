"""Mixed precision, and BatchNorm."""

import math

import pytest
import torch
from torch import nn

import clipopt
from tests.frameworks.support import (
    RECIPES,
    STEPS,
    assert_same_weights,
    batch_at,
    build_model,
    build_optimizer,
    loss_of,
    show_result,
)
from tests.support import DEVICES, assert_identical, values


def fused_adamw(params):
    return clipopt.GradientClipper(torch.optim.AdamW(params, lr=0.02, fused=True), 0.5).optimizer


def train_scaled(name, device, autocast, scale, overflow_at=()):
    model = build_model(torch.float32).to(device)
    optimizer = (
        fused_adamw(model.parameters())
        if name == "fused"
        else build_optimizer(name, model.parameters())
    )
    scaler = torch.amp.GradScaler(device, init_scale=scale, enabled=scale != 1)
    sizes = clipopt.BatchSizeScheduler(optimizer, lambda step: step + 1)
    if "fixed" in name:
        clipopt.ExponentialClip(optimizer, 0.9, follow_steps=True)
    for step in range(STEPS):
        for factor in (math.inf, 1)[step not in overflow_at :]:
            optimizer.zero_grad()
            with torch.autocast(device, torch.float16, enabled=autocast):
                loss = loss_of(
                    model, *(values.to(device) for values in batch_at(step, torch.float32))
                )
            scaler.scale(loss * factor).backward()
            scaler.step(optimizer)
            scaler.update()
    show_result(optimizer)
    return model.state_dict(), clipopt.find_clipping(optimizer).stats, sizes.batch_size


@pytest.mark.parametrize("device", [device for device in DEVICES if device != "mps"])
@pytest.mark.parametrize("name", [*RECIPES, "fused"])
def test_a_scaled_run_follows_the_plain_one_and_overflows_advance_nothing(name, device):
    plain = train_scaled(name, device, autocast=False, scale=1)
    assert_identical(train_scaled(name, device, False, 1024.0, overflow_at=(0, 4)), plain)
    weights, stats, size = train_scaled(name, device, autocast=True, scale=64.0, overflow_at=(4,))
    assert_same_weights(weights, plain[0], tolerance=5e-3)
    assert (stats.steps, size) == (STEPS, STEPS + 1)


@pytest.mark.parametrize("name", RECIPES)
def test_four_scaled_micro_batches_of_8_are_one_batch_of_32(name):
    inputs, targets, ends = torch.randn(32, 4), 10 * torch.randn(32, 1), []
    for limit in (8, 32):
        model, scaler = build_model(torch.float32), torch.amp.GradScaler("cpu")
        optimizer = build_optimizer(name, model.parameters())
        for _ in range(STEPS):
            optimizer.zero_grad()
            clipopt.accumulate_gradients(
                lambda *part, model=model: loss_of(model, *part),
                (inputs, targets),
                limit,
                backward=lambda loss, scaler=scaler: scaler.scale(loss).backward(),
            )
            scaler.step(optimizer)
            scaler.update()
        ends.append(model.state_dict())
    assert_same_weights(*ends, tolerance=1e-5)


def test_batch_norm_is_refreshed_at_the_result():
    model, inputs = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2)), torch.randn(64, 3) + 5
    optimizer = clipopt.ClippedSSTM(model.parameters(), 1.0, clip=1.0)
    for _ in range(6):
        optimizer.zero_grad()
        (model(inputs) - inputs[:, :2]).square().mean().backward()
        optimizer.step()
    iterate = values(model.parameters())
    model.eval()
    clipopt.refresh_batch_norm(optimizer, model, [(half, None) for half in inputs.chunk(2)])
    with optimizer.evaluating():
        torch.testing.assert_close(model[1].running_mean, model[0](inputs).mean(0))
    assert not torch.allclose(model[1].running_mean, model[0](inputs).mean(0), atol=1e-2)
    assert_identical(values(model.parameters()), iterate)
    assert (model.training, model[1].training) == (False, False)
    before = model[1].running_mean.clone()
    with pytest.raises(ValueError, match="no batches"):
        clipopt.refresh_batch_norm(optimizer, model, [])
    assert_identical(model[1].running_mean, before)


def test_refreshing_spares_frozen_layers_the_sampler_and_a_model_that_fails():
    model = nn.Sequential(nn.BatchNorm1d(2), nn.BatchNorm1d(2))
    model[0].eval().running_mean.fill_(7.0)
    optimizer = clipopt.ClippedSSTM(model.parameters())
    sampler = clipopt.ScheduledBatchSampler(8, lambda step: 4)
    loader = torch.utils.data.DataLoader([{"input": torch.zeros(2)}] * 8, batch_sampler=sampler)
    clipopt.refresh_batch_norm(optimizer, model, loader)
    assert (model[0].running_mean.tolist(), sampler.step) == ([7, 7], 0)
    assert model[1].running_mean.tolist() == pytest.approx([-7, -7], rel=1e-4)
    before = values(model.buffers())
    with pytest.raises(RuntimeError):
        clipopt.refresh_batch_norm(optimizer, model, [torch.ones(4, 2), torch.ones(4, 3)])
    assert_identical(values(model.buffers()), before)
    assert (model[0].training, model[1].momentum) == (False, 0.1)
