"""The common suite: the parameter is the truth, however and however often users edit it."""

from functools import cache

import pytest
import torch

from clipopt import ClippedSGD, ClippedSSTM, RestartedClippedSSTM
from tests.support import (
    LEARNERS,
    Maker,
    assert_close,
    assert_identical,
    averaged_values,
    flatten,
    run,
    snapshot,
    through_file,
    values,
)

pytestmark = pytest.mark.filterwarnings("ignore:weights are scaled")

CENTRE = torch.tensor([2.0, -1.5, 0.3, -0.2, 0.42, 0.08, 3.0, 0.0])
# Each edit, and the point that training should then reach.
CONSTRAINTS = {
    "box": (lambda weights: weights.clamp_(-0.5, 0.5), CENTRE.clamp(-0.5, 0.5)),
    "non-negative": (lambda weights: weights.clamp_(min=0), CENTRE.clamp(min=0)),
    "sphere": (lambda weights: weights.div_(weights.norm()), CENTRE / CENTRE.norm()),
    "mask": (lambda weights: weights[::2].zero_(), CENTRE * torch.arange(8).remainder(2)),
    "decay": (lambda weights: weights.mul_(1 - 1e-5), CENTRE),
}


def train_with(make, edit, steps=700, every=1, dtype=torch.float32, tangent=False):
    torch.manual_seed(0)
    param = make.tensor([0.3] * 8, dtype).requires_grad_()
    optimizer, centre = make([param]), make.tensor(CENTRE)
    for step, noise in enumerate(0.3 * torch.randn(steps, 8), start=1):
        param.grad = (param.detach() - centre + make.tensor(noise)).to(dtype)
        if tangent and step > 1:
            param.grad -= param.grad.dot(param.detach()) * param.detach()
        optimizer.step()
        if step % every == 0:
            edit(param.data)
    return averaged_values(optimizer, [param])[0].float().cpu()


def rms(tensor):
    return tensor.square().mean().sqrt().item()


@cache
def error_without_edits(name):
    return rms(train_with(LEARNERS[name], lambda _: None) - CENTRE)


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.pairwise
@pytest.mark.slow
def test_projected_training_reaches_the_constrained_optimum(place, name, constraint):
    """The training weights are about 0.06 off, so a result that restarts with them fails."""
    make, (edit, optimum) = LEARNERS[name].on(*place), CONSTRAINTS[constraint]
    if constraint == "sphere" and make.is_preconditioned:
        with pytest.warns(RuntimeWarning, match="unit norm"):
            train_with(make, edit, steps=200)
        found = train_with(make, edit, tangent=True)
    else:
        found = train_with(make, edit)
    assert rms(found - optimum) < error_without_edits(name) + 0.015 < 0.1
    if constraint in ("box", "non-negative"):
        assert_identical(edit(found.clone()), found)


@pytest.mark.parametrize(("constraint", "every"), [("box", 1), ("sphere", 1), ("decay", 10)])
@pytest.mark.parametrize("name", ["sstm-auto", "sgd-mean"])
@pytest.mark.pairwise
@pytest.mark.slow
def test_so_does_training_in_bfloat16(place, name, constraint, every):
    edit, optimum = CONSTRAINTS[constraint]
    found = train_with(LEARNERS[name].on(*place), edit, every=every, dtype=torch.bfloat16)
    assert rms(found - optimum) < error_without_edits(name) + 0.015


@pytest.mark.parametrize("cls", [ClippedSSTM, RestartedClippedSSTM])
def test_pruned_weights_are_exactly_zero_in_the_result(maker, cls):
    make = maker(cls, **({"restart_every": 70} if cls is RestartedClippedSSTM else {}))
    param, mask = make.tensor([0.0] * 200), make.tensor([1.0] * 200)
    optimizer, centre = make([param]), make.tensor(0.1 * torch.randn(200))
    for step in range(400):
        param.grad = param - centre + make.tensor(0.3 * torch.randn(200))
        optimizer.step()
        if step == 200:
            mask = param.abs() > param.abs().median()
        param.mul_(mask)
    assert averaged_values(optimizer, [param])[0].count_nonzero() == 100


@pytest.mark.pairwise
@pytest.mark.slow
@pytest.mark.many_steps
def test_a_weight_stays_within_a_step_of_its_bound(make):
    (param,) = make.params(shapes=[(4,)])
    optimizer = make([param])
    for _ in range(150):
        param.data.clamp_(-0.5, 0.5)
        param.grad = param.detach() - 3
        optimizer.step()
    assert 0.5 <= param.min() <= param.max() < 1.5


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    "events", ["in eval train back", "eval in back train", "in eval back train"]
)
@pytest.mark.pairwise
def test_weights_swapped_in_and_back_leave_the_run_as_it_was(make, events, dtype):
    params, undisturbed = make.params(dtype), make.params(dtype)
    optimizer, others = make(params), values(make.params(dtype, seed=1))
    for step in range(9):
        run(optimizer, params, [step])
        for event in events.split():
            if event in ("eval", "train"):
                getattr(optimizer, event)()
                continue
            if event == "in":
                kept = values(params)
            for param, new in zip(params, others if event == "in" else kept, strict=True):
                param.data.copy_(new)
    reference = make(undisturbed)
    run(reference, undisturbed, 9)
    assert_identical([values(params), snapshot(optimizer)], [undisturbed, snapshot(reference)])


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.pairwise
@pytest.mark.slow
def test_an_earlier_result_that_is_loaded_is_shown_exactly(place, name, training):
    make = LEARNERS[name].on(*place)
    params = make.params(shapes=[(300,), ()])
    optimizer = make(params)
    for step in range(300):
        for param in params:
            param.grad = param.detach() + make.tensor(torch.randn(param.shape))
        optimizer.step()
        if step == 250:
            best = averaged_values(optimizer, params)
    optimizer.train(training)
    for param, loaded in zip(params, best, strict=True):
        param.data.copy_(loaded)
    optimizer.train()
    assert_identical([values(params), averaged_values(optimizer, params)], [best, best])


@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.slow
def test_training_goes_on_from_loaded_weights_at_its_old_pace(place, name):
    make = LEARNERS[name].on(*place)
    param = make.tensor([1.0] * 8)
    optimizer = make([param])
    for step in range(230):
        if step == 200:
            param.data.fill_(1000.0)
        param.grad = param - (1000 if step >= 200 else 0) + make.tensor(0.3 * torch.randn(8))
        optimizer.step()
        assert step < 200 or (param - 1000).abs().max() < 1
    assert (averaged_values(optimizer, [param])[0] - 1000).abs().max() < 0.3


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.pairwise
@pytest.mark.filterwarnings("ignore:weights are changed")
def test_a_projected_run_resumes_bit_for_bit(make, training):
    ends = []
    for interrupted in (False, True):
        params = make.params()
        optimizer = make(params)
        for step in range(10):
            run(optimizer, params, [step])
            for param in params:
                param.detach().clamp_(-0.5, 0.5)  # a GPU may adopt an edit of .data late
            if interrupted:
                optimizer.train(training)
                saved, optimizer = through_file(optimizer.state_dict()), make(params)
                optimizer.load_state_dict(saved)
                optimizer.train()
        ends.append(values(params) + averaged_values(optimizer, params))
    assert_identical(*ends)


def test_an_edit_of_an_idle_parameter_survives_a_restart(maker):
    make = maker(RestartedClippedSSTM, restart_every=4)
    params = make.params()
    optimizer = make(params)
    run(optimizer, params, 3)
    expected, params[0].grad = averaged_values(optimizer, params[:1])[0], None
    params[0].data[0], expected[0] = 9.0, 9.0
    run(optimizer, params[1:], 1)
    assert_close(params[0].detach(), expected)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    "make",
    [Maker(ClippedSSTM), Maker(ClippedSGD, {"lr": 0.1, "average": True})],
    ids=["sstm", "sgd"],
)
def test_one_edited_element_is_seen_wherever_it_lies(place, make, dtype):
    make, places = make.on(*place), [0, 63, 64, 65_535, 65_536, 70_000]
    params = make.params(dtype, [(70_001,)])
    optimizer = make(params)
    run(optimizer, params, 3)
    params[0].data[places] = 64.0
    run(optimizer, params, [4])
    shown = flatten(averaged_values(optimizer, params))
    assert shown.gt(50).nonzero().flatten().tolist() == places


@pytest.mark.parametrize(("steps_further", "is_jump"), [(3.5, False), (4.5, True)])
def test_an_edit_of_up_to_four_steps_keeps_the_average(maker, steps_further, is_jump):
    make = maker(ClippedSGD, lr=0.1, clip=None, average=True)
    optimizer = make([param := make.tensor([0.0])])
    param.grad = torch.ones_like(param)
    for _ in range(20):
        optimizer.step()
    with torch.no_grad():
        param -= 0.1 * steps_further
    edited = param.item()
    optimizer.step()
    mean = edited if is_jump else (20 * -0.95 + edited) / 21
    assert averaged_values(optimizer, [param])[0].item() == pytest.approx(mean, rel=1e-5)


def test_sgd_that_is_put_on_its_mean_keeps_no_rounding_error_of_the_old_mean(any_place):
    make = Maker(ClippedSGD, {"lr": 0.05, "clip": 2.0, "average": True}).on(*any_place)
    params = make.params(shapes=[(100,)])
    run(optimizer := make(params), params, 6)
    params[0].data.copy_(averaged_values(optimizer, params)[0])
    params[0].grad.zero_()
    optimizer.step()
    assert not optimizer.state[params[0]]["mean_offset"].any()
