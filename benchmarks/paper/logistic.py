"""Logistic regression on the five data sets, and the histograms of their gradient noise."""

from dataclasses import replace
from itertools import chain
from statistics import median
from typing import Any

import numpy as np
import torch

from benchmarks import plots
from benchmarks.harness import Runner, logistic_problem, markdown_table, short
from benchmarks.paper.settings import load_settings
from clipopt.datasets import NAMES
from clipopt.diagnostics import summarize_noise
from clipopt.problems import METHODS, build_runs, paper_tuning, train

PAPER_METHODS = METHODS[:5]
LONG_STEPS = "australian-long-steps"
EXPERIMENTS = (*NAMES[:3], LONG_STEPS, *NAMES[3:])


def run_logistic(experiment: str, method: str, seeds: int, quick: bool) -> list[dict[str, Any]]:
    """Return each seed's ``f − f*`` and last point. ``"automatic"`` is SSTM at ``1/L``."""
    settings, tuning = load_settings("logistic", quick), paper_tuning(experiment)
    problem = logistic_problem(experiment.partition("-")[0])
    if method == "automatic":
        method, tuning = "automatic-sstm", replace(tuning, a=1)
    points, optimizer = build_runs(method, problem, tuning, seeds)
    oracles = [problem.oracle(x, tuning.batch_size, seed) for seed, x in enumerate(points)]
    steps = tuning.steps(problem, tuning.epochs * settings["budget"])
    run = train(optimizer, lambda: [oracle() for oracle in oracles], steps, settings["reports"])
    gaps = {step: list(map(problem.gap, points)) for step in chain([0], run)}
    epochs = [step * tuning.batch_size / problem.rows for step in gaps]
    return [
        {"epochs": epochs, "gaps": gaps_here, "x": x.tolist()}
        for gaps_here, x in zip(zip(*gaps.values(), strict=True), points, strict=True)
    ]


def measure(
    runner: Runner, pairs: list[tuple[str, str]], seeds: int, quick: bool
) -> dict[tuple[str, str], list[Any]]:
    """Return the runs of each experiment and method."""

    def job(experiment: str, method: str) -> tuple[str, str, int, bool]:
        # The second australian run changes only SGD's settings.
        same = experiment == LONG_STEPS and "sstm" in method
        return "australian" if same else experiment, method, seeds, quick

    found = runner.map("logistic", run_logistic, [job(*pair) for pair in pairs])
    return {pair: found[job(*pair)] for pair in pairs}


def report(runner: Runner, quick: bool) -> str:
    """Draw logistic.png and noise.png, and return their tables."""
    pairs = [(experiment, method) for experiment in EXPERIMENTS for method in PAPER_METHODS]
    results = measure(runner, pairs, load_settings("logistic", quick)["seeds"], quick)
    figure, axes = plots.panels(2, 3)
    for panel, experiment in zip(axes, EXPERIMENTS, strict=True):
        for index, method in enumerate(PAPER_METHODS):
            runs = results[experiment, method]
            band = np.quantile([run["gaps"] for run in runs], [0, 0.5, 1], axis=0)
            plots.draw_band(panel, runs[0]["epochs"], band, method, f"C{index}")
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
