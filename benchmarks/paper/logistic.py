"""Logistic regression on the five data sets, and the histograms of their gradient noise."""

from dataclasses import replace
from statistics import median
from typing import Any

import numpy as np
import torch

from benchmarks import plots
from benchmarks.harness import Runner, logistic_problem, markdown_table, short
from benchmarks.paper.settings import load_settings
from clipopt.datasets import NAMES
from clipopt.diagnostics import summarize_noise
from clipopt.problems import METHODS, build_method, paper_tuning, train

PAPER_METHODS = METHODS[:5]
LONG_STEPS = "australian-long-steps"
EXPERIMENTS = (*NAMES[:3], LONG_STEPS, *NAMES[3:])


def run_logistic(experiment: str, method: str, seed: int, quick: bool) -> dict[str, Any]:
    """Return ``f − f*`` along a run, and its last point. ``"automatic"`` is SSTM at ``1/L``."""
    settings, tuning = load_settings("logistic", quick), paper_tuning(experiment)
    problem = logistic_problem(experiment.partition("-")[0])
    if method == "automatic":
        method, tuning = "clipped-sstm", replace(tuning, a=1, b="auto")
    x, optimizer = build_method(method, problem, tuning)
    steps = tuning.steps(problem, tuning.epochs * settings["budget"])
    run = train(optimizer, problem.oracle(x, tuning.batch_size, seed), steps, settings["reports"])
    curve = [(0.0, problem.gap(x))]
    curve += [(step * tuning.batch_size / problem.rows, problem.gap(x)) for step in run]
    return {"epochs": [at for at, _ in curve], "gaps": [gap for _, gap in curve], "x": x.tolist()}


def measure(
    runner: Runner, pairs: list[tuple[str, str]], seeds: int, quick: bool
) -> dict[tuple[str, str], list[Any]]:
    """Return the runs of each experiment and method."""

    def job(experiment: str, method: str, seed: int) -> tuple[str, str, int, bool]:
        # The second australian run changes only SGD's settings.
        same = experiment == LONG_STEPS and "sstm" in method
        return "australian" if same else experiment, method, seed, quick

    jobs = {pair: [job(*pair, seed) for seed in range(seeds)] for pair in pairs}
    found = runner.map("logistic", run_logistic, [it for own in jobs.values() for it in own])
    return {pair: [found[it] for it in own] for pair, own in jobs.items()}


def report(runner: Runner, quick: bool) -> str:
    """Draw logistic.png and noise.png, and return their tables."""
    pairs = [(experiment, method) for experiment in EXPERIMENTS for method in PAPER_METHODS]
    results = measure(runner, pairs, load_settings("logistic", quick)["seeds"], quick)
    figure, axes = plots.panels(2, 3)
    for panel, experiment in zip(axes, EXPERIMENTS, strict=True):
        for index, method in enumerate(PAPER_METHODS):
            first = results[experiment, method][0]
            style = {"color": f"C{index}", "linewidth": 0.9, "label": method}
            panel.semilogy(first["epochs"], first["gaps"], **style)
        panel.set(title=experiment, xlabel="epoch", ylabel="f − f*")
    axes[0].legend(fontsize="small")
    plots.save(figure, runner.out / "logistic.png")
    tables = [
        markdown_table(
            [title, *PAPER_METHODS],
            [
                [
                    name,
                    *(
                        short(median(of(run["gaps"]) for run in results[name, m]))
                        for m in PAPER_METHODS
                    ),
                ]
                for name in EXPERIMENTS
            ],
        )
        for title, of in [("last f − f*", _last), ("worst in the last quarter", _late_worst)]
    ]
    return "\n".join([*tables, _report_noise(runner, results)])


def _last(gaps: list[float]) -> float:
    return gaps[-1]


def _late_worst(gaps: list[float]) -> float:
    return float(np.max(gaps[-len(gaps) // 4 :]))


def _report_noise(runner: Runner, results: dict[tuple[str, str], list[Any]]) -> str:
    figure, axes = plots.panels(4, 3)
    rows = []
    for index, experiment in enumerate(EXPERIMENTS):
        problem = logistic_problem(experiment.partition("-")[0])
        last = torch.tensor(results[experiment, "sgd"][0]["x"], dtype=torch.float64)
        for offset, (where, x) in enumerate(
            [("x*", problem.minimizer), ("SGD's last point", last)]
        ):
            noise = summarize_noise(problem.sample_norms(x, centred=True))
            noise.plot_histogram(axes[index + 6 * offset])
            axes[index + 6 * offset].set_title(f"{experiment}, at {where}", fontsize="medium")
            if experiment in NAMES and not offset:
                low, high = noise.tail_interval
                index_text = f"{noise.tail_index:.1f} ({low:.1f} to {high:.1f})"
                rows.append([experiment, f"{noise.sigma:.3g}", index_text, noise.verdict])
    plots.save(figure, runner.out / "noise.png")
    return markdown_table(["data", "σ at x*", "tail index", "verdict"], rows)
