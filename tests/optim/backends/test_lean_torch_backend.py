"""The torch backend's parts, and the work that it leaves out when the device is not waited for."""

import math
from contextlib import contextmanager

import pytest
import torch

from benchmarks.speed.counting import cost_of
from clipopt import AutoSSTM, ClippedSGD, ClippedSSTM, RestartedClippedSGD, RestartedClippedSSTM
from clipopt._backends import host
from clipopt._backends.torch_ops import flat, lagged_readback
from tests.optim.design.example_rule import ClippedTensorRMS
from tests.support import (
    CONFIGURATIONS,
    LEARNERS,
    assert_close,
    assert_identical,
    averaged_values,
    run,
    set_grads,
    set_scalars,
    snapshot,
    values,
)

pytestmark = pytest.mark.filterwarnings("ignore:clipopt skipped a step")


@contextmanager
def as_on_a_device():
    """Make the backend treat CPU tensors as it treats those that it would have to wait for."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(host, "_is_in_host_memory", lambda _: False)
        yield


def eventful_run(make):
    params = make.params()
    optimizer = make(params)
    for step in range(36):
        set_grads(params, step)
        params[1].grad *= math.nan if step in (3, 6, 7, 15) else 1
        if step in (10, 20):
            with torch.no_grad():
                params[0].clamp_(-0.3, 0.3)
        if step == 26:
            optimizer.load_state_dict(snapshot(optimizer))
        if step == 30:
            averaged_values(optimizer, params)
        optimizer.step()
    return values(params), snapshot(optimizer)


@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_late_news_of_skips_changes_no_bit(name, monkeypatch):
    # Both runs sum as a device does, which rounds differently.
    monkeypatch.setattr("clipopt._backends.torch_ops.measure.can_read", lambda _: False)
    make = CONFIGURATIONS[name].on("cpu", "torch")
    with as_on_a_device():
        found = eventful_run(make)
    assert_identical(found, eventful_run(make))


def test_an_unannounced_edit_stays_in_the_parameter_and_is_adopted_two_steps_later():
    param = torch.zeros(3)
    optimizer, seen = ClippedSSTM([param], 0.01, clip=0.01, backend="torch"), []
    with as_on_a_device():
        run(optimizer, [param], 8)
        for edited in (50.0, -50.0):
            param.data[0] = edited
            for step in range(3):
                run(optimizer, [param], [step])
                seen.append(
                    [round(tensor[0].item()) for tensor in (param, optimizer.state[param]["y"])]
                )
    assert seen == [[50, 0], [50, 0], [50, 50], *[[-50, -50]] * 3]


@pytest.mark.parametrize("edit_at", range(4, 9))
@pytest.mark.parametrize("cls", [RestartedClippedSGD, RestartedClippedSSTM])
def test_an_unannounced_edit_survives_a_restart(cls, edit_at):
    param = torch.ones(4)
    optimizer = cls([param], 0.01, clip=1.0, restart_every=8, backend="torch")
    with as_on_a_device():
        for step in range(12):
            if step == edit_at:
                param.data[0] = 9.0
            param.grad = torch.full_like(param, 0.01)
            optimizer.step()
    assert param.tolist() == pytest.approx([9, 1, 1, 1], abs=0.01)


@pytest.mark.parametrize("name", ["sgd-mean", "auto-sstm"])
def test_projection_through_data_reaches_the_optimum_and_resumes_exactly(name):
    make, target = LEARNERS[name].on("cpu", "torch"), torch.tensor([2.0, -2.0, 0.25])

    def train(optimizer, param, steps):
        for _ in range(steps):
            param.grad = param - target
            optimizer.step()
            param.data.clamp_(-0.5, 0.5)

    with as_on_a_device():
        optimizer = make([param := torch.full((3,), 0.49)])
        train(optimizer, param, 300)
        resumed = make([twin := param.clone()])
        resumed.load_state_dict(optimizer.state_dict())
        train(optimizer, param, 5)
        train(resumed, twin, 5)
    assert_identical(twin, param)
    torch.testing.assert_close(
        averaged_values(optimizer, [param])[0], target.clamp(-0.5, 0.5), atol=0.03, rtol=0
    )


def work_flags(optimizer, params, steps, monkeypatch):
    seen, look = [], lagged_readback.LaggedReadback.look
    monkeypatch.setattr(
        lagged_readback.LaggedReadback, "look", lambda *args: seen.append(look(*args)) or seen[-1]
    )
    for _ in range(steps):
        params[0].grad = torch.ones_like(params[0])
        optimizer.step()
    return seen


@pytest.mark.parametrize(("device", "lag"), [("cpu", 0), ("meta", 1)])
def test_distance_and_restarts_are_worked_on_only_when_they_may_be_due(device, lag, monkeypatch):
    params = [torch.ones(2, device=device)]
    optimizer = RestartedClippedSSTM(params, restart_every=10, stages=2, backend="torch")
    seen = work_flags(optimizer, params, 24, monkeypatch)
    due = {i + late for i in (0, 4, 8, 10, 14, 18, 22) for late in range(lag + 1)}
    assert {i for i, flag in enumerate(seen) if flag.distance} == due
    assert [i for i, flag in enumerate(seen) if flag.restart] == [9, 10][: lag + 1]
    # A CPU looks for edits in every step after the first. A device has reported none.
    expected = [flags.restart or (device == "cpu" and i > 0) for i, flags in enumerate(seen)]
    assert [flags.edits for flags in seen] == expected


def test_reports_that_make_no_sense_are_not_relied_on_again(monkeypatch):
    monkeypatch.setattr(host.Download, "wait", lambda self: [0, 777, 0])
    params = [torch.ones(2)]
    with as_on_a_device():
        seen = work_flags(AutoSSTM(params, backend="torch"), params, 8, monkeypatch)
    assert set(seen[2:]) == {lagged_readback.WorkFlags()}


def gaps(shape):
    return torch.zeros(*shape[:-1], 2 * shape[-1])[..., ::2]


@pytest.mark.parametrize("name", ["auto-sstm", "restarted-sstm-auto", "sgd-momentum-mean", "new"])
def test_cutting_and_joining_change_nothing(name, monkeypatch):
    def train():
        params = [
            torch.zeros(3),
            torch.zeros(7, 9),
            gaps((2, 3, 30)),
            torch.zeros(0),
            torch.zeros(2),
        ]
        optimizer = CONFIGURATIONS.get(name, ClippedTensorRMS)(params, backend="torch")
        run(optimizer, params, 9)
        return values(params), [tensor.get("cut_0", 0) for tensor in optimizer.state.values()]

    expected = train()
    monkeypatch.setattr(flat, "ON_CPU", flat.Sizes(largest_part=64, joined_below=16))
    assert_close(train(), expected)


def cost_on_meta(build, shape, steps, dtype=torch.float32, stage_steps=1001):
    params = [torch.empty(shape, device="meta", dtype=dtype)]
    params[0].grad = torch.empty_like(params[0])
    optimizer = build(params)
    optimizer.step()
    set_scalars(optimizer, steps=1, stage=0, stage_steps=stage_steps)
    return cost_of(optimizer.step, params, steps), cost_of(optimizer.step, params, 1)


def test_the_bytes_that_a_step_moves_on_a_device():
    _, settled = cost_on_meta(AutoSSTM, (2048, 4096), steps=3)
    assert 370 < settled.bytes_per_parameter < 420  # 150 of them pack and unpack


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64], ids=str)
@pytest.mark.parametrize("build", [ClippedSGD, RestartedClippedSSTM], ids=["sgd", "sstm"])
def test_temporaries_stay_under_512_mib_with_distance_edits_and_a_restart(build, dtype):
    options = {"restart_every": 1025, "precondition": True, "weight_decay": 0.1}
    options = {"average": True, "momentum": 0.9} if build is ClippedSGD else options
    worst, _ = cost_on_meta(
        lambda tensors: build(tensors, **options), (3, 2**23 + 1), 1, dtype, 1024
    )
    assert 2**25 < worst.temporary_bytes < 2**29
