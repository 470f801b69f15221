"""The common suite: modes, edits, late parameters, closures, hooks and schedulers."""

import pytest
import torch

from clipopt import ClippedSGD, ClippedSSTM
from tests.support import (
    assert_close,
    assert_identical,
    averaged_values,
    flatten,
    run,
    set_grads,
    snapshot,
    values,
    with_run_numbers,
)


def test_modes_are_idempotent_and_exact(make):
    params = make.params()
    optimizer = make(params)
    assert optimizer.in_train_mode
    run(optimizer, params, 7)
    iterate = values(params)
    optimizer.eval()
    shown = values(params)
    optimizer.eval()
    with optimizer.evaluating():
        pass
    assert_identical(values(params), shown)
    optimizer.train()
    optimizer.train()
    assert_identical(values(params), iterate)


@pytest.mark.backend_free
def test_evaluating_restores_after_an_error_and_inside_inference_mode(make):
    params = make.params()
    optimizer = make(params)
    run(optimizer, params, 3)
    iterate = values(params)
    with pytest.raises(KeyError), torch.inference_mode(), optimizer.evaluating():
        raise KeyError
    assert_identical(values(params), iterate)
    run(optimizer, params, 1)


@pytest.mark.backend_free
def test_a_step_in_eval_mode_raises_and_changes_nothing(make):
    params = make.params()
    optimizer = make(params)
    run(optimizer, params, 3)
    optimizer.eval()
    before = [values(params), snapshot(optimizer)]
    for closure in (None, lambda: pytest.fail("the closure ran")):
        with pytest.raises(RuntimeError, match=r"train\(\)"):
            optimizer.step(closure)
    assert_identical([values(params), snapshot(optimizer)], before)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("then", ["step", "eval", "train"])
@pytest.mark.parametrize("how", ["load", "replace"])
@pytest.mark.pairwise
def test_weights_loaded_mid_run_are_kept(make, how, then, dtype):
    params = make.params(dtype)
    optimizer = make(params)
    run(optimizer, params, 6)
    optimizer.train(then != "train")
    for param in params:
        if how == "load":
            param.detach().fill_(50.0)
        else:
            param.data = torch.full_like(param, 50.0)
        param.grad = torch.zeros_like(param)
    getattr(optimizer, then)()
    for point in (values(params), averaged_values(optimizer, params)):
        assert (flatten(point) - 50).abs().max() <= (0.5 if then == "step" else 0)


def test_a_clamp_restarts_only_the_entries_that_it_moved(make):
    params = make.params()
    optimizer = make(params)
    run(optimizer, params, 6)
    iterate, before = flatten(params).clone(), flatten(averaged_values(optimizer, params))
    for param in params:
        param.detach().clamp_(-0.5, 0.5)
    moved = iterate.abs() > 0.5
    assert 0 < moved.sum() < len(moved)
    expected = torch.where(moved, iterate.clamp(-0.5, 0.5), before)
    assert_identical(flatten(averaged_values(optimizer, params)), expected)


def test_an_edit_through_data_is_seen_by_a_change_of_mode(make):
    params = make.params()
    optimizer = make(params)
    run(optimizer, params, 3)
    params[0].data.fill_(7.0)
    assert averaged_values(optimizer, params)[0].eq(7).all()


def test_a_model_cast_mid_run_takes_its_state_along(make):
    params, reference = make.params(), make.params()
    optimizer = make(params)
    run(optimizer, params, 3)
    for param in params:
        param.data, param.grad = make.tensor(param.detach(), torch.float64), None
    run(optimizer, params, range(3, 7))
    run(make(reference), reference, 7)
    assert_close(values(params), values(reference))


def test_a_parameter_that_changed_shape_is_refused_every_time(maker):
    make = maker(ClippedSSTM)
    params = make.params()
    optimizer = make(params)
    run(optimizer, params, 1)
    params[1].data = make.tensor([1.0] * 9)
    for _ in range(2):
        with pytest.raises(RuntimeError, match="changed shape"):
            run(optimizer, params, 1)


@pytest.mark.parametrize("how", ["add_param_group", "unfreeze", "sometimes"])
@pytest.mark.pairwise
@pytest.mark.slow
@pytest.mark.many_steps
def test_late_and_occasional_parameters_train(make, how):
    early, late = make.params(shapes=[(4,), (4,)])
    optimizer = make([early] if how == "add_param_group" else [early, late])
    start = late.detach().clone()
    for step in range(150):
        if step == 5 and how == "add_param_group":
            optimizer.add_param_group({"params": [late]})
        early.grad = early.detach().clone()
        idle = step < 5 or (how == "sometimes" and step % 3 == 0)
        late.grad = None if idle else late.detach().clone()
        optimizer.step()
        if step == 4:
            assert_identical(late.detach(), start)
    assert averaged_values(optimizer, [late])[0].norm() < 0.5 * start.norm()


def test_a_parameter_without_a_gradient_rests(make):
    params = make.params()
    optimizer = make(params)
    run(optimizer, params, 1)
    before = values(params[:1]), averaged_values(optimizer, params[:1])
    params[0].grad = None
    run(optimizer, params[1:], range(1, 3))
    assert_identical([values(params[:1]), averaged_values(optimizer, params[:1])], before)


def test_a_step_at_zero_lr_only_allocates(make):
    params, reference = make.params(), make.params()
    optimizer, unbroken = make(params), make(reference)
    group, lr = optimizer.param_groups[0], optimizer.param_groups[0]["lr"]
    run(unbroken, reference, 6)
    for step in range(6):
        group["lr"] = 0.0
        run(optimizer, params, [99])
        assert optimizer.state[params[0]].keys() == unbroken.state[reference[0]].keys()
        group["lr"] = lr
        run(optimizer, params, [step])
    assert_identical([values(params), snapshot(optimizer)], [values(reference), snapshot(unbroken)])


@pytest.mark.backend_free
def test_the_closure_runs_first_and_its_loss_comes_back(make):
    (param,) = make.params(shapes=[(4,)])
    optimizer, norm = make([param]), param.norm().item()

    def closure():
        optimizer.zero_grad()
        loss = param.square().sum() / 2
        loss.backward()
        return loss

    with torch.no_grad():
        assert optimizer.step(closure).item() == pytest.approx(norm**2 / 2)
    assert optimizer.stats.grad_norm == pytest.approx(norm)


@pytest.mark.backend_free
def test_step_hooks_run_once_around_the_step(make):
    params, seen = make.params(), []
    optimizer = make(params)
    optimizer.register_step_pre_hook(lambda hooked, *_: seen.append(hooked.stats.steps))
    optimizer.register_step_post_hook(lambda hooked, *_: seen.append(hooked.stats.steps))
    run(optimizer, params, 2)
    assert seen == [0, 1, 1, 2]


@pytest.mark.backend_free
def test_an_lr_scheduler_sets_the_rate(make_fixed):
    params, by_hand = make_fixed.params(), make_fixed.params()
    optimizer, reference = make_fixed(params, lr=0.1), make_fixed(by_hand, lr=0.1)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    for step in range(6):
        reference.param_groups[0]["lr"] = 0.1 * 0.5**step
        run(optimizer, params, [step])
        run(reference, by_hand, [step])
        scheduler.step()
    assert_identical(values(params), values(by_hand))


def test_autograd_notices_a_step(make):
    params = make.params()
    loss = params[0].square().sum()
    run(make(params), params, 1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_clearing_the_state_does_not_break_the_next_step(make):
    params = make.params()
    optimizer = make(params)
    run(optimizer, params, 2)
    keys = optimizer.state[params[0]].keys()
    optimizer.state.clear()
    run(optimizer, params, 1)
    assert optimizer.state[params[0]].keys() == keys


@pytest.mark.parametrize("cls", [ClippedSGD, ClippedSSTM])
@pytest.mark.slow
def test_the_result_still_moves_after_a_million_float32_steps(maker, cls):
    """The counter is set ahead, and the float64 run shows where the average should go."""
    options = {"average": True, "lr": 1e-2} if cls is ClippedSGD else {"lr": 1e-6}
    make, moved = maker(cls, clip=None, **options), []
    for dtype in (torch.float32, torch.float64):
        param = make.tensor([1.0], dtype)
        optimizer = make([param])
        saved = optimizer.state_dict()
        with_run_numbers(saved, steps=10**6, stage_steps=10**6)
        optimizer.load_state_dict(saved)
        for _ in range(600):
            param.grad = param.detach() - 1.01
            optimizer.step()
        moved.append(averaged_values(optimizer, [param])[0].item() - 1)
    assert moved[1] > 4e-6
    assert moved[0] == pytest.approx(moved[1], rel=0.05)


def test_stats_count_what_happened(make_fixed):
    params = make_fixed.params()
    optimizer, clipped = make_fixed(params), 0
    for step in range(10):
        set_grads(params, step)
        optimizer.step()
        stats = optimizer.stats
        assert stats.grad_norm == pytest.approx(flatten(p.grad for p in params).norm().item())
        assert stats.clipped == (stats.grad_norm > stats.clip_level)
        clipped += stats.clipped
    assert (stats.steps, stats.clipped_steps, stats.skipped_steps) == (10, clipped, 0)
    assert optimizer.active_backend == make_fixed.backend


@pytest.mark.parametrize("mode", ["global", "tensor"])
@pytest.mark.parametrize("precondition", [False, True])
@pytest.mark.slow
def test_tensors_that_take_turns_all_train(mode, precondition):
    params = [torch.zeros(3) for _ in range(16)]
    optimizer = ClippedSSTM(params, clip_mode=mode, precondition=precondition)
    for step in range(2000):
        optimizer.zero_grad()
        params[step % 16].grad = params[step % 16] - 1
        optimizer.step()
    assert (flatten(averaged_values(optimizer, params)) - 1).abs().max() < 0.1


def test_the_mean_counts_the_steps_that_a_parameter_rested(maker):
    make = maker(ClippedSGD, lr=0.1, clip=None, average=True)
    params, points = make.params(), []
    optimizer = make(params)
    for step in range(10):
        points.append(flatten(params).clone())
        set_grads(params, step)
        params[1].grad = params[1].grad if step % 3 == 0 else None
        optimizer.step()
    assert_close(flatten(averaged_values(optimizer, params)), torch.stack(points).mean(0))


@pytest.mark.filterwarnings("ignore:clipopt skipped a step")
def test_rests_survive_skips_and_resumes(make):
    ends = []
    for disturbed in (False, True):
        params = make.params()
        optimizer = make(params)
        for step in range(11):
            if disturbed:
                saved, optimizer = optimizer.state_dict(), make(params)
                optimizer.load_state_dict(saved)
            for bad in (torch.nan, 1)[not disturbed :]:
                set_grads(params, step)
                params[0].grad *= bad
                params[1].grad = params[1].grad if step % 3 == 0 else None
                optimizer.step()
        ends.append(values(params) + averaged_values(optimizer, params))
    assert_identical(*ends)


@pytest.mark.parametrize("to", [torch.float32, torch.float16])
def test_casting_from_half_precision_keeps_the_result(make, to):
    params = make.params(torch.bfloat16)
    optimizer = make(params)
    run(optimizer, params, 7)
    expected = averaged_values(optimizer, params)
    for param in params:
        param.data, param.grad = param.data.to(to), None
    for _ in range(2):
        found = [point.bfloat16() for point in averaged_values(optimizer, params)]
        torch.testing.assert_close(found, expected, rtol=2**-7, atol=0)
