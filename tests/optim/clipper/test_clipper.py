import copy
import json
import math

import pytest
import torch

from clipopt import ClippedSGD, GradientClipper, NonFiniteGradientError, StepClip
from tests.support import (
    Maker,
    assert_close,
    assert_identical,
    flatten,
    run,
    saved_notes,
    set_grads,
    snapshot,
    through_file,
    values,
)

pytestmark = pytest.mark.filterwarnings("ignore:clipopt skipped a step")


@pytest.fixture
def clipped(any_place):
    def build(inner=torch.optim.AdamW, **options):
        params = Maker(None).on(*any_place).params()
        optimizer = inner(params, lr=0.05)
        return params, optimizer, GradientClipper(optimizer, backend=any_place[1], **options)

    return build


def fused_adamw(params, lr):
    return torch.optim.AdamW(params, lr, fused=True)


def test_a_fixed_level_is_clip_grad_norm(clipped):
    params, optimizer, _ = clipped(clip=2.0)
    theirs = values(params)
    peer = torch.optim.AdamW(theirs, lr=0.05)
    for step in range(12):
        run(optimizer, params, [step])
        set_grads(theirs, step)
        torch.nn.utils.clip_grad_norm_(theirs, 2.0)
        peer.step()
    assert_close(values(params), theirs)


@pytest.mark.parametrize("mode", ["global", "tensor", "value"])
def test_the_automatic_level_is_that_of_the_optimizers(clipped, mode):
    params, optimizer, clipper = clipped(lambda p, lr: torch.optim.SGD(p, 0.1), clip_mode=mode)
    others = values(params)
    ours = ClippedSGD(others, 0.1, clip_mode=mode)  # at this lr both begin at a level of 1
    run(optimizer, params, 12)
    run(ours, others, 12)
    assert_close(values(params), others)
    assert clipper.stats.clipped_steps == ours.stats.clipped_steps > 0


def test_a_huge_gradient_is_clipped_not_lost(clipped):
    params, optimizer, _ = clipped(clip=1.0)
    for param in params:
        param.grad = torch.full_like(param, 1e30)
    optimizer.step()
    assert flatten(param.grad for param in params).norm().item() == pytest.approx(1)


@pytest.mark.parametrize("with_closure", [False, True])
@pytest.mark.parametrize("inner", [torch.optim.AdamW, fused_adamw])
def test_a_non_finite_step_reaches_neither_weights_nor_moments(clipped, inner, with_closure):
    params, optimizer, clipper = clipped(inner)
    run(optimizer, params, 3)
    before = [values(params), snapshot(optimizer)["state"]]

    def spoil():
        params[0].grad[0, 0] = math.nan

    optimizer.step(spoil) if with_closure else (spoil(), optimizer.step())
    assert_identical([values(params), snapshot(optimizer)["state"]], before)
    assert params[0].grad.isnan().any()
    run(optimizer, params, 1)
    assert (clipper.stats.steps, clipper.stats.skipped_steps) == (4, 1)
    assert optimizer.state[params[0]]["step"] == 4


def test_it_can_raise(clipped):
    params, optimizer, _ = clipped(nonfinite="raise")
    params[0].grad = torch.full_like(params[0], math.inf)
    with pytest.raises(NonFiniteGradientError):
        optimizer.step()
    assert not optimizer.state


@pytest.mark.parametrize("by_name", [False, True])
def test_gradients_made_in_a_closure_are_clipped(clipped, by_name):
    params, optimizer, _ = clipped(torch.optim.SGD, clip=1.0)
    before = flatten(params).clone()

    def closure():
        optimizer.zero_grad()
        loss = 1e6 * sum(param.sum() for param in params)
        loss.backward()
        return loss

    loss = optimizer.step(closure=closure) if by_name else optimizer.step(closure)
    assert loss.item() == pytest.approx(1e6 * before.sum().item(), rel=1e-4)
    assert (flatten(params) - before).norm().item() == pytest.approx(0.05, rel=1e-4)


@pytest.mark.parametrize("mode", ["global", "tensor"])
@pytest.mark.parametrize("through", [1, 2], ids=["optimizer", "clipper"])
def test_either_state_dict_resumes_both(clipped, through, mode):
    first, second = clipped(clip_mode=mode), clipped(clip_mode=mode)
    run(first[1], first[0], 4)
    second[through].load_state_dict(through_file(first[through].state_dict()))
    torch._foreach_copy_([param.detach() for param in second[0]], values(first[0]))
    for params, optimizer, _ in (first, second):
        run(optimizer, params, range(4, 10))
    assert_identical([values(second[0]), second[2].stats], [values(first[0]), first[2].stats])


def test_a_checkpoint_from_before_the_clipper_loads(clipped):
    params, optimizer, clipper = clipped(clip=2.0)
    plain = torch.optim.AdamW(params)
    run(plain, params, 3)
    optimizer.load_state_dict(plain.state_dict())
    run(optimizer, params, 1)
    assert (clipper.stats.steps, clipper.stats.clip_level) == (1, 2.0)
    assert optimizer.state[params[0]]["step"] == 4


def test_a_newer_checkpoint_is_refused(clipped):
    _, _, clipper = clipped()
    saved = snapshot(clipper)
    notes = saved_notes(saved)
    notes["format_version"] += 1
    saved["param_groups"][0]["clipopt"] = json.dumps(notes)
    with pytest.raises(ValueError, match="upgrade"):
        clipper.load_state_dict(saved)


def test_it_stands_in_for_the_optimizer_and_can_be_copied(clipped):
    params, _, clipper = clipped(clip=2.0)
    run(clipper, params, 2)
    twin = copy.deepcopy(clipper)
    for stand_in in (clipper, twin):
        schedulers = [
            torch.optim.lr_scheduler.ExponentialLR(stand_in, 0.5),
            StepClip(stand_in, 1, 0.5),
        ]
        for step in range(3):
            run(stand_in, stand_in.param_groups[0]["params"], [step])
            for scheduler in schedulers:
                scheduler.step()
    assert_identical(values(twin.param_groups[0]["params"]), values(params))
    assert (twin.stats.clip_level, twin.optimizer.param_groups[0]["lr"]) == (0.5, 0.05 / 8)


def test_a_group_added_to_the_optimizer_is_clipped_too(clipped):
    params, optimizer, clipper = clipped(clip=1.0)
    late = params[0].new_zeros(1)
    optimizer.add_param_group({"params": [late], "clip": 3.0})
    late.grad = torch.full_like(late, 10.0)
    optimizer.step()
    assert late.grad.item() == pytest.approx(3)
    with pytest.raises(ValueError, match="clip must be"):
        clipper.add_param_group({"params": [torch.zeros(1)], "clip": -1})


def test_sparse_gradients_stay_sparse(place):
    table = torch.nn.Embedding(4, 2, sparse=True).to(place[0])
    clipper = GradientClipper(torch.optim.SparseAdam(table.parameters()), 1.0, backend=place[1])
    table(torch.tensor([1, 1, 2], device=place[0])).sum().backward()
    clipper.step()
    assert clipper.stats.grad_norm == pytest.approx(math.sqrt(10))
    assert table.weight.grad.to_dense().norm().item() == pytest.approx(1)


def test_a_lazily_conjugated_gradient_is_clipped(place):
    param = torch.zeros(1, dtype=torch.complex64, device=place[0])
    clipper = GradientClipper(torch.optim.SGD([param], lr=1.0), 1.0, backend=place[1])
    param.grad = torch.full_like(param, 30 + 40j).conj()
    clipper.step()
    assert param.item() == pytest.approx(-0.6 + 0.8j)


def test_removing_it_leaves_a_plain_optimizer(clipped):
    params, optimizer, clipper = clipped(fused_adamw, clip=1e-3)
    clipper.remove()
    set_grads(params, 0)
    before = params[0].grad.clone()
    optimizer.step()
    assert_identical(params[0].grad, before)
    assert optimizer.param_groups[0].keys() == fused_adamw(params, 1).param_groups[0].keys()
    assert optimizer._step_supports_amp_scaling


def test_clipping_twice_is_refused(clipped):
    params, optimizer, clipper = clipped()
    for target in (optimizer, clipper, ClippedSGD(params)):
        with pytest.raises(ValueError, match="already clips"):
            GradientClipper(target)


def test_a_subclass_that_calls_super_is_clipped_once(clipped):
    class Derived(torch.optim.AdamW):
        def step(self, closure=None):
            return super().step(closure)

    clipped()  # torch wraps AdamW's own step once there is an instance
    params, optimizer, clipper = clipped(Derived, clip=1e-3)
    run(optimizer, params, 1)
    assert (clipper.stats.steps, clipper.stats.clipped) == (1, True)


def test_options_given_later_win_and_a_plain_checkpoint_keeps_them(clipped):
    params, optimizer, _ = clipped(clip=1.0)
    loaded = torch.optim.AdamW(params)
    plain = loaded.state_dict()
    loaded.load_state_dict(optimizer.state_dict())
    clipper = GradientClipper(loaded, clip=7.0, nonfinite="raise")
    assert [clipper.param_groups[0][name] for name in ("clip", "nonfinite")] == [7.0, "raise"]
    clipper.param_groups[0]["clip"] = 0.5
    loaded.load_state_dict(plain)
    loaded.add_param_group({"params": [torch.zeros(1)]})
    assert [group["clip"] for group in clipper.param_groups] == [0.5, 7.0]
