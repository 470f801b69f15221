"""The common suite: layers that are frozen, unfrozen, added, or held at lr=0."""

import pytest
import torch

from clipopt import ClippedSGD, ClippedSSTM, GradientClipper
from tests.support import (
    LEARNERS,
    Maker,
    assert_identical,
    averaged_values,
    run,
    set_grads,
    snapshot,
    through_file,
    values,
)

WAYS = ["requires_grad", "add_param_group", "lr", "no gradient", "frozen after a start"]
OTHERS = {
    "sgd": Maker(ClippedSGD, {"lr": 0.02}),
    "sgd-tensor": Maker(ClippedSGD, {"lr": 0.02, "clip_mode": "tensor"}),
    "clipper": Maker(
        lambda groups, **kwargs: GradientClipper(torch.optim.SGD(groups, 0.02), **kwargs)
    ),
}


def late_errors(make, way, wait, steps):
    """The error of a tensor that has trained for some steps, after the other trained alone."""
    torch.manual_seed(0)
    early, late = (make.tensor([0.0] * 4).requires_grad_() for _ in range(2))
    groups = [{"params": [early]}, {"params": [late]}]
    optimizer = make(groups[:1] if way == "add_param_group" else groups)
    lr = optimizer.param_groups[0]["lr"]
    for step in range(wait + steps):
        waits = step < wait and not (way == "frozen after a start" and step < 3)
        if way == "add_param_group" and step == wait:
            optimizer.add_param_group(groups[1])
        if way == "lr":
            optimizer.param_groups[1]["lr"] = 0.0 if waits else lr
        late.requires_grad_(not waits or way in ("lr", "no gradient"))
        for param, target in ((early, 0.1), (late, 1.0)):
            param.grad = param.detach() - target + make.tensor(0.003 * torch.randn(4))
        late.grad = None if waits and way != "lr" else late.grad
        optimizer.step()
    getattr(optimizer, "eval", lambda: None)()
    return [(param - target).norm().item() for param, target in ((early, 0.1), (late, 1.0))]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", LEARNERS | OTHERS)
@pytest.mark.pairwise
@pytest.mark.slow
def test_a_layer_that_joins_late_learns_as_fast_as_at_the_start(place, name, way):
    make = (LEARNERS | OTHERS)[name].on(*place)
    at_start, late = (late_errors(make, way, wait, 100) for wait in (0, 260))
    assert at_start[1] < 1.2  # from 2
    assert late[1] < 1.3 * at_start[1] + 0.02
    assert late[0] < 0.05


@pytest.mark.parametrize("way", ["requires_grad", "lr"])
@pytest.mark.parametrize("steps", [1, 9])
@pytest.mark.pairwise
def test_a_frozen_layer_stays_where_the_others_trained_against_it(make, way, steps):
    params = make.params()
    optimizer = make([{"params": params[:1]}, {"params": params[1:]}])
    run(optimizer, params, 6)
    frozen, others = values(params[:1]), values(params[1:])
    if way == "lr":
        optimizer.param_groups[0]["lr"] = 0.0
    else:
        params[0].requires_grad_(False).grad = None
    run(optimizer, params[way != "lr" :], range(6, 6 + steps))
    assert_identical([values(params[:1]), averaged_values(optimizer, params[:1])], [frozen, frozen])
    assert not params[1].equal(others[0])


@pytest.mark.parametrize("name", LEARNERS)
def test_zeros_that_are_left_on_a_frozen_layer_are_no_gradient(place, name):
    make, ends = LEARNERS[name].on(*place), []
    for set_to_none in (True, False):
        params = make.params()
        optimizer = make(params)
        for step in range(70):
            params[0].requires_grad_(not 3 <= step < 60)
            optimizer.zero_grad(set_to_none)
            set_grads(params[not params[0].requires_grad :], step)
            optimizer.step()
        ends.append(values(params) + averaged_values(optimizer, params))
    assert_identical(*ends)


@pytest.mark.pairwise
def test_a_layer_that_is_no_longer_used_settles_too(make):
    params = make.params()
    optimizer = make(params, **({"stages": 1} if "restart_every" in make.options else {}))
    run(optimizer, params, 6)
    unused, params[0].grad = values(params[:1]), None
    run(optimizer, params[1:], 60)
    assert_identical(averaged_values(optimizer, params[:1]), unused)


def test_freezing_a_model_for_export_keeps_its_result(make):
    params = make.params()
    optimizer = make(params)
    run(optimizer, params, 6)
    expected = averaged_values(optimizer, params)
    assert_identical(
        averaged_values(optimizer, [param.requires_grad_(False) for param in params]), expected
    )


@pytest.mark.parametrize("name", ["sstm-auto", "sstm-tensor"])
@pytest.mark.slow
def test_a_layer_that_is_rarely_used_is_not_started_again_each_time(name):
    make = LEARNERS[name]
    common, rare = params = make.params(shapes=[(2,), (2,)])
    optimizer, start = make(params), rare.norm().item()
    for step in range(6000):
        common.grad, rare.grad = (
            common.detach().clone(),
            None if step % 60 else rare.detach().clone(),
        )
        optimizer.step()
    assert averaged_values(optimizer, [rare])[0].norm() < 0.2 * start


def test_a_group_whose_lr_is_a_tensor_of_zero_does_not_move(make):
    params = make.params()
    groups = [{"params": params[:1], "lr": make.tensor(0.0)}, {"params": params[1:]}]
    optimizer, before = make(groups), values(params[:1])
    run(optimizer, params, 5)
    assert_identical(averaged_values(optimizer, params[:1]), before)


@pytest.mark.parametrize("saved_at", [20, 55, 56, 58])
@pytest.mark.pairwise
@pytest.mark.slow
@pytest.mark.many_steps
def test_a_run_with_a_late_layer_resumes_bit_for_bit(make, saved_at):
    ends = []
    for interrupted in (False, True):
        params = make.params()
        optimizer = make(params)
        for step in range(62):
            if interrupted and step == saved_at:
                saved, optimizer = through_file(optimizer.state_dict()), make(params)
                optimizer.load_state_dict(saved)
            set_grads(params, step)
            if 3 <= step < 55:
                params[0].grad = None
            params[0].requires_grad_(params[0].grad is not None)
            optimizer.step()
        ends.append([values(params), snapshot(optimizer)])
    assert_identical(*ends)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("saved_at", [55, 58])
@pytest.mark.parametrize("name", ["sstm-preconditioned", "sgd-mean"])
def test_a_distributed_checkpoint_remembers_a_late_layer(tmp_path, name, saved_at, flat):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint import state_dict as api

    ends, options = [], api.StateDictOptions(flatten_optimizer_state_dict=flat)
    for interrupted in (False, True):
        params = (model := torch.nn.ParameterList(LEARNERS[name].params())).parameters()
        params = list(params)
        optimizer = LEARNERS[name](params)
        for step in range(62):
            params[0].requires_grad_(not 3 <= step < 55)
            optimizer.zero_grad()
            if interrupted and step == saved_at:
                saved = api.get_optimizer_state_dict(model, optimizer, options=options)
                dcp.save(saved, checkpoint_id=tmp_path)
                optimizer = LEARNERS[name](params)
                saved = api.get_optimizer_state_dict(model, optimizer, options=options)
                dcp.load(saved, checkpoint_id=tmp_path)
                api.set_optimizer_state_dict(model, optimizer, saved, options=options)
            set_grads(params[not params[0].requires_grad :], step)
            optimizer.step()
        ends.append(values(params) + averaged_values(optimizer, params))
    assert_identical(*ends)


@pytest.mark.parametrize(("present", "starts_afresh"), [(49, True), (51, False)])
def test_a_tensor_with_no_gradient_for_over_half_of_the_run_starts_afresh(present, starts_afresh):
    params = [torch.ones(2), torch.ones(2)]
    optimizer = ClippedSSTM(params)
    run(optimizer, params, present)
    params[1].grad = None
    run(optimizer, params[:1], 50)
    run(optimizer, params, 1)
    assert optimizer.state[params[1]]["joined_late"] == starts_afresh


def test_the_mean_counts_a_point_once_for_each_step_without_a_gradient(maker):
    make, points = maker(ClippedSGD, lr=1.0, clip=None, average=True), []
    sometimes, always = params = [make.tensor([0.0]), make.tensor([0.0])]
    optimizer = make(params)
    for step in range(10):
        points.append(sometimes.item())
        always.grad, sometimes.grad = make.tensor([1.0]), None if step % 3 else make.tensor([1.0])
        optimizer.step()
    assert averaged_values(optimizer, params)[0].item() == pytest.approx(sum(points) / 10)
