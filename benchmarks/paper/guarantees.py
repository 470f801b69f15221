"""Each plan of `clipopt.theory`, with its exact constants, on a quadratic with Burr noise."""

import math
from typing import Any

import torch

from benchmarks.harness import Runner, markdown_table, short
from benchmarks.paper.settings import load_settings
from clipopt import theory
from clipopt.problems import NoisyQuadratic, train

CURVATURE = torch.tensor([1.0, 0.5], dtype=torch.float64)
START = torch.full((2,), math.sqrt(0.5), dtype=torch.float64)


def _make_plan(planner: str, arguments: dict[str, Any], beta: float) -> theory.Plan:
    constants = {"radius": START.norm().item()}
    if planner not in ("plan_sstm", "plan_sgd"):
        gap = (CURVATURE * START**2).sum().item() / 2
        constants = {"strong_convexity": CURVATURE.min().item(), "initial_gap": gap}
    constants |= {"smoothness": CURVATURE.max().item(), "failure_probability": beta}
    return getattr(theory, planner)(**constants, **arguments)


def run_plan(index: int, quick: bool) -> dict[str, Any]:
    """Return the plan's promise, and each run's last ``f − f*``."""
    settings = load_settings("guarantees", quick)
    name, planner, arguments = settings["plans"][index]
    plan = _make_plan(planner, arguments, settings["failure_probability"])
    scale = arguments["sigma"] / math.sqrt(len(START))
    problem = NoisyQuadratic(
        "burr", settings["runs"], start=START, curvature=CURVATURE, scale=scale
    )
    optimizer, sizes, _ = plan.build(problem.params, clip_mode="tensor")
    run = train(optimizer, problem.oracle(lambda: sizes.batch_size), plan.steps)
    (gaps,) = [problem.values().tolist() for _ in run]
    return {
        "name": name,
        "steps": plan.steps,
        "samples": plan.oracle_calls,
        "bound": plan.bound,
        "gaps": gaps,
    }


def report(runner: Runner, quick: bool) -> str:
    """Return the table of failures and slack."""
    settings = load_settings("guarantees", quick)
    jobs = [(index, quick) for index in range(len(settings["plans"]))]
    beta, rows = settings["failure_probability"], []
    for found in runner.map("guarantees", run_plan, jobs).values():
        gaps, bound = torch.tensor(found["gaps"]), found["bound"]
        reached = gaps.quantile(1 - beta).item()
        failures = f"{gaps.gt(bound).sum()} of {len(gaps)}"
        sizes = f"{found['steps']:,}", short(found["samples"])
        rows.append(
            [found["name"], *sizes, beta, failures, short(bound), f"{bound / reached:,.0f}"]
        )
    return markdown_table(["plan", "steps", "samples", "β", "failures", "bound", "slack"], rows)
