import math

import pytest
import torch

from clipopt import (
    BatchSizeScheduler,
    ClippedSGD,
    RestartedClippedSSTM,
    accumulate_gradients,
    schedules,
)
from tests.support import assert_close, run, through_file, values


def sizes_over(scheduler, optimizer, params, steps):
    for step in range(steps):
        yield scheduler.batch_size
        run(optimizer, params, [step])


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        (schedules.constant(5), [5, 5, 5, 5]),
        (schedules.constant(5, cap=3), [3, 3, 3, 3]),
        (schedules.polynomial(1.5, 1), [2, 3, 5, 6]),
        (schedules.geometric(100, 1.1), [100, 110, 121, 134]),
        (schedules.geometric(2, 0.1), [2, 1, 1, 1]),
        (schedules.capped(lambda k: 10**k, 50), [1, 10, 50, 50]),
        (schedules.per_stage([lambda k: k + 1], restart_every=1, stages=2), [1, 1, 2, 3]),
        (schedules.per_stage([2, 9], restart_every=3, cap=8), [2, 2, 2, 8]),
    ],
)
def test_ready_schedules(schedule, expected):
    assert list(map(schedule, range(4))) == expected


def test_growth_past_any_float_is_capped_or_refused():
    assert schedules.geometric(1, 2, cap=64)(10**6) == 64
    with pytest.raises(ValueError, match="give the schedule a cap"):
        schedules.geometric(1, 2)(10**6)


@pytest.mark.parametrize("size", [0, -3, 2.5, None])
def test_a_bad_size_is_named(size):
    scheduler = BatchSizeScheduler(ClippedSGD([torch.ones(1)]), lambda step: size)
    with pytest.raises(ValueError, match=r"schedule\(0\) must be an integer >= 1"):
        _ = scheduler.batch_size


@pytest.mark.filterwarnings("ignore:clipopt skipped a step")
def test_only_applied_steps_advance_the_schedule(make):
    params = make.params()
    optimizer = make(params)
    scheduler = BatchSizeScheduler(optimizer, lambda step: step + 1)
    assert list(sizes_over(scheduler, optimizer, params, 6)) == [1, 2, 3, 4, 5, 6]
    params[0].grad.fill_(math.nan)
    optimizer.step()
    assert scheduler.batch_size == 7


def test_a_schedule_per_stage_follows_restarts_of_both_kinds():
    params = [torch.ones(2)]
    optimizer = RestartedClippedSSTM(params, restart_every=3)
    schedule = schedules.per_stage([schedules.polynomial(size, 1) for size in (1, 10, 100)])
    scheduler = BatchSizeScheduler(optimizer, schedule)
    assert list(sizes_over(scheduler, optimizer, params, 4)) == [1, 2, 3, 10]
    optimizer.restart()
    assert list(sizes_over(scheduler, optimizer, params, 5)) == [100, 200, 300, 100, 200]


@pytest.mark.parametrize("scheduler_first", [False, True])
@pytest.mark.parametrize("cls", [ClippedSGD, torch.optim.Adam])
def test_the_scheduler_resumes(cls, scheduler_first):
    params = [torch.ones(2)]
    pairs = [
        (other, BatchSizeScheduler(other, lambda step: step + 1))
        for other in (cls(params), cls(params))
    ]
    run(pairs[0][0], params, 3)
    for index in (1, 0) if scheduler_first else (0, 1):
        pairs[1][index].load_state_dict(through_file(pairs[0][index].state_dict()))
    assert list(sizes_over(pairs[1][1], pairs[1][0], params, 3)) == [4, 5, 6]


def test_resuming_without_the_optimizer_gets_a_warning():
    params = [torch.ones(2)]
    optimizer = ClippedSGD(params)
    scheduler = BatchSizeScheduler(optimizer, schedules.constant(1))
    scheduler.load_state_dict(scheduler.state_dict() | {"steps": 9})
    with pytest.warns(RuntimeWarning, match="but the optimizer was not"):
        run(optimizer, params, 1)


@pytest.mark.parametrize(("total", "limit"), [(32, 8), (103, 16), (5, 9)])
@pytest.mark.parametrize("helper", ["accumulate_gradients", "micro_batches"])
@pytest.mark.backend_free
def test_micro_batches_give_the_whole_batchs_gradient_clipped_once(make, helper, total, limit):
    inputs, targets = make.tensor(torch.randn(total, 4)), make.tensor(100 * torch.randn(total))
    ends = []
    for size in (limit, total):
        (weight,) = make.params(shapes=[(4,)])
        optimizer = make([weight])
        scheduler = BatchSizeScheduler(optimizer, schedules.constant(total))

        def loss(x, y, weight=weight, size=size):
            assert len(x) <= size
            return (x @ weight - y).square().mean()

        for _ in range(3):
            optimizer.zero_grad()
            if helper == "accumulate_gradients":
                accumulate_gradients(loss, (inputs, targets), size)
            else:
                sizes, shares = zip(*scheduler.micro_batches(size), strict=True)
                for x, y, share in zip(
                    inputs.split(sizes), targets.split(sizes), shares, strict=True
                ):
                    (loss(x, y) * share).backward()
            optimizer.step()
        ends.append([values([weight]), optimizer.stats.grad_norm])
    assert_close(*ends)


def test_a_scheduler_that_is_removed_stops_following_its_optimizer():
    params = [torch.ones(1)]
    optimizer = torch.optim.SGD(params)
    scheduler = BatchSizeScheduler(optimizer, lambda step: step + 1)
    run(optimizer, params, 2)
    scheduler.remove()
    run(optimizer, params, 2)
    assert (scheduler.batch_size, BatchSizeScheduler.of(optimizer)) == (3, None)
