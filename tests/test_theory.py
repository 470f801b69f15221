"""Plans against the theorems' formulas, written out again here."""

import dataclasses
from math import ceil, inf, log, sqrt

import pytest
import torch

from clipopt import theory
from clipopt.problems import NoisyQuadratic, train

L, SIGMA, BETA, R, MU, GAP = 3.0, 0.7, 0.02, 2.0, 0.5, 5.0
COMMON = {"smoothness": L, "sigma": SIGMA, "failure_probability": BETA}
CONVEX = COMMON | {"radius": R}
STRONG = COMMON | {"strong_convexity": MU, "initial_gap": GAP}
EVERY_ROW = [
    (theory.plan_sstm, CONVEX),
    (theory.plan_sstm, CONVEX | {"batches": "medium"}),
    (theory.plan_sstm, CONVEX | {"batches": "constant"}),
    (theory.plan_sgd, CONVEX),
    (theory.plan_strongly_convex_sgd, STRONG),
    (theory.plan_restarted_sstm, STRONG),
    (theory.plan_restarted_sstm, STRONG | {"batches": "constant"}),
    (theory.plan_restarted_sgd, STRONG),
]


def least_a(ell):
    return max(1, 16 * ell / sqrt(5), 36 * (2 * ell + sqrt(4 * ell**2 + 2 * ell)) ** 2)


def sstm_batch(k, a, ell, n, radius):
    return ceil(max(6000 * ell, 10368) * (SIGMA * (k + 2) / (2 * a * L)) ** 2 * n / (5 * radius**2))


@pytest.mark.parametrize("batches", ["growing", "medium", "constant"])
def test_sstm(batches):
    n = 50_000
    ell = log(4 * n / BETA)
    other = {"growing": 0, "medium": n * ell, "constant": SIGMA * n**1.5 * sqrt(ell) / (L * R)}
    a, plan = (
        max(least_a(ell), other[batches]),
        theory.plan_sstm(**CONVEX, steps=n, batches=batches),
    )
    expected = 1 / (a * L), sqrt(5) * R / (8 * ell), 10 * a * L * R**2 / (n * (n + 3))
    assert (plan.lr, plan.clip, plan.bound) == pytest.approx(expected, rel=1e-12, abs=0)
    assert plan.oracle_calls == sum(sstm_batch(k, a, ell, n, R) for k in range(n))


def test_constant_batches_stay_bounded():
    for steps in (10**5, 10**12):
        plan = theory.plan_sstm(**CONVEX, steps=steps, batches="constant")
        assert plan.batch_size(steps - 1) == 301
    plans = [
        theory.plan_restarted_sstm(**STRONG, accuracy=e, batches="constant") for e in (1e-3, 1e-9)
    ]
    first, second = (plan.batch_size(plan.steps - 1) for plan in plans)
    assert first == pytest.approx(second, rel=1e-3)


def test_sgd():
    n = 1000
    ell, plan = log(4 * n / BETA), theory.plan_sgd(**CONVEX, steps=n)
    expected = 1 / (80 * L * ell), 2 * L * sqrt(2) * R, 160 * L * R**2 * ell / n
    assert (plan.lr, plan.clip, plan.bound) == pytest.approx(expected)
    assert plan.oracle_calls == n * ceil(27 * n * SIGMA**2 / (4 * R**2 * L**2 * ell))


def test_strongly_convex_sgd():
    n = 1000
    ell, plan = log(4 * n / BETA), theory.plan_strongly_convex_sgd(**STRONG, steps=n)
    rate = 1 - MU / (81 * L * ell)
    assert (plan.lr, plan.bound) == pytest.approx((1 / (81 * L * ell), 2 * rate**n * GAP))
    assert plan.clip * plan.clip_gamma**500 == pytest.approx(4 * sqrt(L * rate**500 * GAP))
    assert plan.batch_size(500) == ceil(27 * n * SIGMA**2 / (16 * L * GAP * rate**500 * ell))


def test_restarted_sstm():
    plan = theory.plan_restarted_sstm(**STRONG, accuracy=0.1)
    n, radius = plan.restart_every, sqrt(2 * GAP / MU)
    ell = log(4 * n * 6 / BETA)
    assert (plan.stages, plan.bound) == (6, GAP / 64)
    assert n == ceil(sqrt(40 * least_a(ell) * L / MU))
    assert plan.clip == pytest.approx(sqrt(5) * radius / (8 * ell))
    assert plan.batch_size(4 * n + 999) == sstm_batch(999, least_a(ell), ell, n, radius / 4)


def test_restarted_sgd():
    plan = theory.plan_restarted_sgd(**STRONG, accuracy=GAP / 8)
    n, radius = plan.restart_every, sqrt(2 * GAP / MU)
    ell = log(4 * n * 3 / BETA)
    assert (plan.stages, n) == (3, ceil(640 * L / MU * ell))
    assert (plan.lr, plan.clip) == pytest.approx((1 / (80 * L * ell), 2 * L * sqrt(2) * radius))
    assert plan.batch_size(2 * n) == ceil(27 * n * SIGMA**2 / (4 * (radius / 2) ** 2 * L**2 * ell))


@pytest.mark.parametrize(("planner", "arguments"), EVERY_ROW)
def test_an_accuracy_gets_the_fewest_steps(planner, arguments):
    plan = planner(**arguments, accuracy=0.01)
    assert planner(**arguments, steps=plan.steps).bound == plan.bound <= 0.01
    assert planner(**arguments, steps=plan.steps - 1).bound > 0.01


@pytest.mark.parametrize(("planner", "arguments"), EVERY_ROW)
def test_a_trillion_steps_can_be_planned_and_printed(planner, arguments):
    plan = planner(**arguments, steps=1e12)
    assert 0.99e12 < plan.steps <= min(1e12, plan.oracle_calls)
    assert f"{plan.steps:,}" in str(plan)
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.lr = 1


@pytest.mark.parametrize(("planner", "arguments"), [EVERY_ROW[i] for i in (0, 2, 4, 7)])
def test_the_estimated_count_of_samples_is_close(planner, arguments):
    plan = planner(**arguments, steps=250_000)
    assert plan.oracle_calls == pytest.approx(
        sum(map(plan.schedule(), range(plan.steps))), rel=1e-3
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"smoothness": 0}, "smoothness"),
        ({"sigma": -1}, "sigma"),
        ({"sigma": inf}, "sigma"),
        ({"failure_probability": 1}, r"failure_probability must be in \(0, 1\)"),
        ({"strong_convexity": 4}, "at most smoothness"),
        ({"initial_gap": 1e200}, "initial_gap"),
        ({"steps": 10.5}, "steps"),
        ({"steps": 1, "failure_probability": 0.9}, "steps must be"),
        ({"accuracy": 0.1}, "exactly one"),
        ({"steps": None}, "exactly one"),
        ({"steps": None, "accuracy": 0}, "accuracy"),
    ],
)
@pytest.mark.parametrize("planner", [theory.plan_strongly_convex_sgd, theory.plan_restarted_sgd])
def test_arguments_outside_the_theorems_are_refused(planner, change, message):
    with pytest.raises(ValueError, match=message):
        planner(**STRONG | {"steps": 10**6} | change)


@pytest.mark.parametrize(("planner", "arguments"), [EVERY_ROW[i] for i in (0, 3, 4, 5, 7)])
@pytest.mark.slow
def test_a_built_plan_runs_as_it_says_and_keeps_its_promise(planner, arguments):
    known = {
        "smoothness": 1,
        "sigma": 0.002,
        "radius": 1,
        "strong_convexity": 1,
        "initial_gap": 0.5,
    }
    plan = planner(
        **{name: known.get(name, value) for name, value in arguments.items()}, accuracy=0.2
    )
    problem = NoisyQuadratic("burr", start=torch.ones(1), scale=0.002)
    optimizer, batches, _ = plan.build(problem.params)
    sizes = []

    def size():
        sizes.append(batches.batch_size)
        return sizes[-1]

    (gap,) = [problem.values().item() for _ in train(optimizer, problem.oracle(size), plan.steps)]
    assert gap <= plan.bound < 0.5
    assert sum(sizes) == plan.oracle_calls
    assert (optimizer.stats.stage, optimizer.stats.stage_steps) == (
        plan.stages - 1,
        plan.restart_every,
    )
    assert optimizer.param_groups[0]["clip"] == pytest.approx(
        plan.clip * plan.clip_gamma**plan.steps
    )
