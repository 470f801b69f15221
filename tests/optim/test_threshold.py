"""What the automatic threshold lets through, and what it cuts."""

from functools import partial

import pytest
import torch

from benchmarks.convergence.contenders import run_once
from benchmarks.convergence.tasks.task import perceptron
from clipopt import AutoSSTM, ClippedSGD, ClippedSSTM, GradientClipper
from clipopt._methods.packing import lead_of

each_mode = pytest.mark.parametrize("mode", ["global", "tensor", "value"])


def clipped(inner, lr):
    return lambda params, **options: GradientClipper(inner(params, lr), **options)


EVERY_CLASS = {
    "ClippedSGD": partial(ClippedSGD, lr=0.3),
    "clipped SGD": clipped(torch.optim.SGD, 0.3),
    "clipped Adam": clipped(torch.optim.Adam, 0.02),
    "ClippedSSTM": ClippedSSTM,
    "ClippedSSTM, preconditioned": partial(ClippedSSTM, precondition=True),
    "AutoSSTM": AutoSSTM,
}


def levels_for(make, norms):
    x = make.tensor([0.0])
    optimizer, levels = make([x]), []
    for norm in norms:
        x.grad = make.tensor([norm])
        optimizer.step()
        levels.append(optimizer.stats.clip_level)
    return levels


@each_mode
@pytest.mark.parametrize(("factor", "within"), [(1000.0, 110), (0.1, 300)])
@pytest.mark.parametrize("cls", [ClippedSGD, ClippedSSTM])
@pytest.mark.pairwise
def test_the_level_follows_a_lasting_change_of_scale(maker, cls, factor, within, mode):
    make = maker(cls, lr=1e-6, clip_mode=mode)
    levels = levels_for(make, [10.0] * 110 + [10 * factor] * within)
    assert levels[109] == pytest.approx(30)
    assert 1 <= levels[-1] / (10 * factor) <= 5


@each_mode
@pytest.mark.parametrize(("once", "level"), [(0.1, 0.3), (5.0, 1.0)])
def test_a_size_that_was_once_typical_passes_up_to_a_norm_of_one(maker, mode, once, level):
    levels = levels_for(maker(ClippedSGD, clip_mode=mode), [once] * 50 + [1e-6] * 400)
    assert levels[-1] == pytest.approx(level)


@each_mode
@pytest.mark.parametrize("size", [0.2, 1e4])
def test_a_size_that_recurs_comes_to_pass_up_to_a_norm_of_one(maker, mode, size):
    norms = ([1e-3] * 19 + [size, *[1e-3] * 19, -size]) * 4
    at_events = levels_for(maker(ClippedSGD, clip_mode=mode), norms)[19::20]
    assert at_events[0] == pytest.approx(3e-3)
    assert at_events[-1] == pytest.approx(min(1.5 * size, 1), rel=0.1)


def test_tensors_together_get_no_more_than_a_norm_of_one(maker):
    make = maker(ClippedSGD, clip_mode="tensor")
    params = [make.tensor([0.0]), make.tensor([0.0])]
    optimizer = make(params)
    for step in range(200):
        for param, large in zip(params, (3e3, 4e3), strict=True):
            param.grad = make.tensor([large if step % 20 == 19 else 1e-3])
        optimizer.step()
    levels = [stats.clip_level for stats in optimizer.tensor_stats().values()]
    assert levels == pytest.approx([0.6, 0.8], rel=1e-3)


def test_a_burst_is_cut_to_the_typical_norm_and_hardly_raises_the_level(maker):
    levels = levels_for(maker(ClippedSGD), [1.0] * 110 + [1e30] * 20 + [1.0])
    assert levels[110:112] == pytest.approx([3, 1.02], rel=1e-4)
    assert levels[-1] == pytest.approx(3 * 1.02**20, rel=1e-4)


def test_zero_gradients_leave_the_level_alone(maker):
    assert levels_for(maker(ClippedSGD), [1.0] * 5 + [0.0] * 40 + [1.0])[-1] == 3


@pytest.mark.parametrize(("inner", "late"), [("SGD", 150), ("Adam", 50)])
def test_before_adam_the_level_rises_slowly_and_is_tight(maker, inner, late):
    levels = levels_for(
        maker(clipped(getattr(torch.optim, inner), 0.1)), [1.0, *[50.0, -50.0] * 500]
    )
    assert (levels[55] <= 1) == (inner == "Adam")
    assert levels[-1] == pytest.approx(late, rel=0.02)


@pytest.mark.parametrize("name", EVERY_CLASS)
@pytest.mark.parametrize(("batch_size", "start"), [(1, 0.0), (1, -4.6), (16, 0.0)])
@pytest.mark.slow
def test_a_class_of_one_in_a_hundred_is_fitted(name, batch_size, start):
    logit, fitted = torch.tensor([start]), []
    optimizer, shares = EVERY_CLASS[name]([logit]), torch.rand(8000, batch_size).lt(0.01).float()
    for share in shares.mean(1):
        logit.grad = logit.sigmoid() - share
        optimizer.step()
        fitted.append(logit.sigmoid().item())
    assert sum(fitted[4000:]) / 4000 == pytest.approx(shares[4000:].mean().item(), rel=0.25)


@pytest.mark.parametrize("contender", ["AutoSSTM", "AutoSSTM, matrix", "ClippedSSTM"])
@pytest.mark.slow
def test_a_rare_reward_is_learnt(contender):
    assert run_once("grpo", contender, None, None, 0, 800) < 0.25  # from 1.07; the least is 0.1


@pytest.mark.parametrize("precondition", ["diagonal", "matrix"])
@pytest.mark.slow
def test_a_classifier_that_has_fitted_its_samples_stays_as_it_is(precondition):
    centres, labels = torch.randn(10, 30), torch.randint(10, (600,))
    inputs, model = centres[labels] + 1.2 * torch.randn(600, 30), perceptron(30, 64, 64, 10)
    optimizer, errors = AutoSSTM(model.parameters(), precondition=precondition), []
    for step, rows in enumerate(torch.randint(100, (2000, 32))):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(inputs[rows]), labels[rows]).backward()
        optimizer.step()
        if step % 200 == 199:
            with optimizer.evaluating():
                errors.append(model(inputs[100:]).argmax(1).ne(labels[100:]).float().mean())
    assert max(errors) < errors[0] + 0.03


SCALES = {
    "up": lambda step: 1000.0 ** (step > 300),
    "down": lambda step: 0.001 ** (step > 300),
    "down and up": lambda step: 0.01 ** (200 < step < 800),
    "in turns": lambda step: 0.01 ** (step // 50 % 2),
}


@pytest.mark.parametrize("cls", [AutoSSTM, ClippedSSTM])
@pytest.mark.parametrize("unit", [1e-4, 100.0])
@pytest.mark.parametrize("change", SCALES)
@pytest.mark.slow
def test_a_change_of_the_loss_s_scale_does_not_lengthen_the_steps(cls, unit, change):
    def lengths(scale):
        torch.manual_seed(0)
        x, found = torch.randn(200), []
        optimizer, z = cls([x], lr=1.0 if cls is AutoSSTM else 1e9), x.clone()
        for step in range(1000):
            x.grad = unit * scale(step) * (0.1 * x + torch.randn(200))
            optimizer.step()
            last, z = z, optimizer.state[x]["y"] + lead_of(optimizer.state[x])
            found.append(z.dist(last))
        return torch.stack(found)[200:].unfold(0, 10, 1).mean(1)

    # The first step of a rise cannot be told from an outlier, which may take 3 steps' length.
    assert (lengths(SCALES[change]) / lengths(lambda step: 1.0)).max() < 1.3
