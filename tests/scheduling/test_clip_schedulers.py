import math

import pytest
import torch

from clipopt import ClippedSGD, ExponentialClip, LambdaClip, RestartedClippedSGD, StepClip
from tests.support import run, through_file

SCHEDULERS = {
    "step": (
        lambda optimizer, **options: StepClip(optimizer, 2, 0.5, **options),
        [8, 8, 4, 4, 2, 2],
    ),
    "exponential": (
        lambda optimizer, **options: ExponentialClip(optimizer, 0.5, **options),
        [8, 4, 2, 1, 0.5, 0.25],
    ),
    "lambda": (
        lambda optimizer, **options: LambdaClip(optimizer, lambda k: k + 2, **options),
        [16, 24, 32, 40, 48, 56],
    ),
}
each_scheduler = pytest.mark.parametrize(("build", "expected"), SCHEDULERS.values(), ids=SCHEDULERS)


def levels(optimizer, scheduler, steps):
    for step in range(steps):
        run(optimizer, optimizer.param_groups[0]["params"], [step])
        yield optimizer.stats.clip_level
        if scheduler is not None:
            scheduler.step()


@each_scheduler
@pytest.mark.parametrize("follow_steps", [False, True])
def test_levels_follow_the_schedule_and_resume(build, expected, follow_steps):
    seen, saved = [], None
    for _ in range(2):
        optimizer = ClippedSGD([torch.ones(2)], clip=8.0)
        scheduler = build(optimizer, follow_steps=follow_steps)
        if saved:
            scheduler.load_state_dict(saved[0])
            optimizer.load_state_dict(saved[1])
        seen += levels(optimizer, None if follow_steps else scheduler, 3)
        saved = through_file([scheduler.state_dict(), optimizer.state_dict()])
    assert seen == expected


@each_scheduler
def test_a_stages_decay_multiplies_the_scheduled_level(build, expected):
    optimizer = RestartedClippedSGD([torch.ones(2)], clip=8.0, restart_every=3, clip_decay=0.25)
    found = list(levels(optimizer, build(optimizer), 6))
    assert found == expected[:3] + [level / 4 for level in expected[3:]]


@pytest.mark.filterwarnings("ignore:clipopt skipped a step")
def test_a_following_scheduler_ignores_skipped_steps():
    param = torch.ones(1)
    optimizer = ClippedSGD([param], clip=8.0)
    scheduler = ExponentialClip(optimizer, 0.5, follow_steps=True)
    for grad in (1.0, math.nan, 1.0):
        param.grad = torch.tensor([grad])
        optimizer.step()
    assert scheduler.get_last_clip() == [2.0]
    with pytest.raises(RuntimeError, match="steps by itself"):
        scheduler.step()


def test_groups_without_a_number_are_left_alone_and_late_ones_join():
    optimizer = ClippedSGD([{"params": [torch.ones(1)], "clip": 8.0}, {"params": [torch.ones(1)]}])
    scheduler = LambdaClip(optimizer, lambda k: 0.5**k)
    optimizer.add_param_group({"params": [torch.ones(1)], "clip": 2.0})
    scheduler.step()
    assert scheduler.get_last_clip() == [4.0, "auto", 1.0]


def test_a_long_decay_never_reaches_zero():
    optimizer = ClippedSGD([torch.ones(2)], clip=1.0)
    assert list(levels(optimizer, ExponentialClip(optimizer, 1e-100), 6))[-1] > 0


def test_mistakes_are_named_and_change_nothing():
    params = [torch.ones(1)]
    with pytest.raises(ValueError, match="must be a number to be scheduled, got 'auto'"):
        StepClip(ClippedSGD(params), 1)
    with pytest.raises(TypeError, match="GradientClipper"):
        StepClip(torch.optim.Adam(params), 1)
    scheduler = LambdaClip(ClippedSGD(params, clip=1.0), lambda k: 1 - k)
    with pytest.raises(ValueError, match=r"clip_lambda\(1\) must be"):
        scheduler.step()
    assert (scheduler.last_epoch, scheduler.get_last_clip()) == (0, [1.0])
    with pytest.raises(ValueError, match="of a StepClip, not of a LambdaClip"):
        scheduler.load_state_dict(StepClip(scheduler.optimizer, 1).state_dict())
