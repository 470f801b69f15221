"""``GradScaler``, and other steps that only the device knows to be skipped."""

import math

import pytest
import torch

from clipopt import AutoSSTM, ClippedSGD
from clipopt._engine import run
from tests.support import (
    TRITON_DEVICE,
    assert_close,
    assert_identical,
    needs_triton,
    scalars,
    values,
)
from tests.triton.support import OPTIMIZERS

pytestmark = [needs_triton, pytest.mark.filterwarnings("ignore:clipopt skipped a step")]


def train_scaled(build, scale, overflow_at=(), unscale_first=False, before_step=None):
    params = [torch.linspace(1, 2, 24, device=TRITON_DEVICE).view(4, 6).requires_grad_()]
    optimizer = build(params, backend="triton")
    scaler = torch.amp.GradScaler(TRITON_DEVICE, init_scale=scale, enabled=scale != 1)
    for step in range(4):
        for factor in (math.inf, 1)[step not in overflow_at :]:
            optimizer.zero_grad()
            scaler.scale(params[0].square().sum() * factor * (1 + 9 * (step == 2))).backward()
            if unscale_first:
                scaler.unscale_(optimizer)
            if before_step and step:
                before_step(optimizer, scaler)
            scaler.step(optimizer)
            scaler.update()
    return values(params), params[0].grad, optimizer.stats


@pytest.mark.parametrize("unscale_first", [False, True])
@pytest.mark.parametrize("name", ["auto-sstm", "auto-sstm-matrix", "sgd-momentum-mean"])
def test_grad_scaler_hands_over_its_scale_and_its_flag(name, unscale_first, monkeypatch):
    def forbid_waiting(optimizer, scaler):
        monkeypatch.setattr(scaler, "_maybe_opt_step", None)

    def build(params, **options):
        return OPTIMIZERS[name](params, nonfinite="raise", **options)

    scaled = train_scaled(build, 1024.0, (1, 3), unscale_first, forbid_waiting)
    assert_identical(scaled, train_scaled(build, 1))


def test_the_sketch_is_of_the_unscaled_gradient():
    def sketch_at(scale):
        param = torch.zeros(8, device=TRITON_DEVICE, requires_grad=True)
        optimizer = ClippedSGD([param], backend="triton")
        scaler = torch.amp.GradScaler(TRITON_DEVICE, init_scale=scale)
        for size in (1, 1, 20):
            optimizer.zero_grad()
            scaler.scale(size * param @ torch.arange(8.0, device=TRITON_DEVICE).square()).backward()
            scaler.step(optimizer)
            scaler.update()
        return torch.tensor([scalars(optimizer)[f"cut_{i}"] for i in range(4)])

    expected = sketch_at(1.0)
    assert expected.all()
    assert_identical(sketch_at(1024.0), expected)


@pytest.mark.parametrize("name", ["sgd", "auto-sstm"])
def test_an_overflow_leaves_the_gradient_unscaled_as_torch_does(name):
    param = torch.ones(2, device=TRITON_DEVICE, requires_grad=True)
    optimizer = OPTIMIZERS[name]([param], backend="triton")
    scaler = torch.amp.GradScaler(TRITON_DEVICE)
    for first in (1.0, math.inf):
        optimizer.zero_grad()
        scaler.scale(param @ param.new_tensor([first, 3.0])).backward()
        scaler.step(optimizer)
        scaler.update()
    assert param.grad.tolist() == [math.inf, 3.0]


def test_the_torch_backend_takes_over_a_scale_that_was_meant_for_triton():
    def switch(optimizer, scaler):
        optimizer.param_groups[0]["backend"] = "torch"
        optimizer._run.last_backend = "triton"

    found, expected = train_scaled(AutoSSTM, 1024.0, (2,), False, switch), train_scaled(AutoSSTM, 1)
    assert_close(found[:2], expected[:2])
    assert (found[2].steps, found[2].skipped_steps) == (4, 0)


class Forwarding:
    def __init__(self, inner):
        self.inner = inner

    def __getattr__(self, name):
        return getattr(self.inner, name)


def lightning_wrapper(optimizer):
    from lightning.pytorch.core.optimizer import LightningOptimizer

    wrapper = LightningOptimizer(optimizer)
    wrapper.step = optimizer.step
    return wrapper


@pytest.mark.parametrize("wrap", [Forwarding, lightning_wrapper])
def test_wrappers_and_lightning_are_not_told_that_the_optimizer_unscales(wrap):
    from lightning.pytorch.plugins.precision.amp import _optimizer_handles_unscaling

    params = [torch.ones(1, device=TRITON_DEVICE, requires_grad=True)]
    optimizer = ClippedSGD(params, 0.1, clip=None, backend="triton")
    scaler = torch.amp.GradScaler(TRITON_DEVICE)
    for _ in range(2):
        optimizer.zero_grad()
        scaler.scale(params[0].sum()).backward()
        scaler.step(wrap(optimizer))
        scaler.update()
    assert params[0].item() == pytest.approx(0.8)
    assert not _optimizer_handles_unscaling(optimizer)


def test_accelerate_still_hears_of_an_overflow(request):
    from accelerate import Accelerator
    from accelerate.optimizer import AcceleratedOptimizer
    from accelerate.state import AcceleratorState

    Accelerator()
    request.addfinalizer(lambda: AcceleratorState._reset_state(reset_partial_state=True))
    params, scaler = (
        [torch.ones(1, device=TRITON_DEVICE, requires_grad=True)],
        torch.amp.GradScaler(TRITON_DEVICE),
    )
    optimizer, skipped = (
        AcceleratedOptimizer(ClippedSGD(params, backend="triton"), scaler=scaler),
        [],
    )
    for factor in (1, math.inf):
        scaler.scale(params[0].sum() * factor).backward()
        optimizer.step()
        skipped.append(optimizer.step_was_skipped)
    assert skipped == [False, True]


def test_a_scaler_that_does_more_than_unscale_keeps_its_own_way():
    class Counting(torch.amp.GradScaler):
        calls = 0

        def unscale_(self, optimizer):
            self.calls += 1
            super().unscale_(optimizer)

    params = [torch.ones(1, device=TRITON_DEVICE, requires_grad=True)]
    optimizer, scaler = ClippedSGD(params, backend="triton"), Counting(TRITON_DEVICE)
    for _ in range(3):
        scaler.scale(params[0].sum()).backward()
        scaler.step(optimizer)
        scaler.update()
    assert scaler.calls == 3


# With an absence of 4 steps taken as long: the steps in which the second tensor has a gradient,
# whether it is frozen in the others, and the steps that an overflow comes before.
ABSENCES = {
    "unfrozen in an overflow": (range(5, 9), True, [5]),
    "thawed again in an overflow": ([0, 6, 7, 8], True, [6, 6]),
    "overflows do not make a short absence long": ([0, 4, 5, 6], True, [2, 2, 3]),
    "overflows do not make a start late": (range(3, 9), False, [1, 1, 2]),
    "an overflow in the first step": (range(9), False, [0]),
    "frozen in an overflow": ([0, 1, 5, 6], True, [2]),
}


@pytest.mark.parametrize("name", ["sgd-auto", "auto-sstm"])
@pytest.mark.parametrize("absence", ABSENCES)
def test_a_skipped_step_leaves_no_trace_on_the_host(name, absence, monkeypatch):
    monkeypatch.setattr(run, "LONG_ABSENCE", 4)
    monkeypatch.setattr("clipopt._backends.host._is_in_host_memory", lambda _: False)
    used, is_frozen, overflows = ABSENCES[absence]

    def train(overflows):
        head, body = (torch.linspace(1, 2, 4, device=TRITON_DEVICE) for _ in range(2))
        optimizer = OPTIMIZERS[name]([head.requires_grad_(), body], backend="triton")
        for step in range(8):
            body.requires_grad_(step in used or not is_frozen)
            for factor in [math.inf] * overflows.count(step) + [1.0]:
                head.grad = head.detach() * factor
                body.grad = 20 * body.detach() if step in used else None
                optimizer.step()
        with optimizer.evaluating():
            return values([head, body]), optimizer.stats.clipped_steps

    assert_identical(train(overflows), train([]))
