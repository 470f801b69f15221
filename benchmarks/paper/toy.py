"""The toy problem: the same mean and variance of noise, with three kinds of tail."""

from typing import Any

import numpy as np

from benchmarks import plots
from benchmarks.harness import Runner, markdown_table
from benchmarks.paper.settings import load_settings
from clipopt import ClippedSGD, ClippedSSTM
from clipopt.problems import NOISES, NoisyQuadratic, train

PAPER_METHODS = ("SGD", "clipped-SGD")


def run_toy(noise: str, method: str, quick: bool) -> dict[str, Any]:
    """Return quantiles of ``f`` over the runs, and each run's worst ``f`` once it has settled."""
    settings = load_settings("toy", quick)
    problem = NoisyQuadratic(noise, settings["runs"])
    levels: dict[str, Any] = {"SGD": None, "clipped-SGD": settings["level"], "ClippedSGD": "auto"}
    optimizer = (
        ClippedSSTM(problem.params, clip_mode="tensor")
        if method == "ClippedSSTM"
        else ClippedSGD(problem.params, settings["lr"], clip=levels[method], clip_mode="tensor")
    )
    run = train(optimizer, problem.oracle(), settings["steps"], settings["reports"])
    steps, values = map(np.array, zip(*((k, problem.values().numpy()) for k in run), strict=True))
    return {
        "steps": steps.tolist(),
        "quantiles": np.quantile(values, [0.05, 0.5, 0.95, 1], axis=1).tolist(),
        "worst": values[steps > settings["settled_after"]].max(0).tolist(),
    }


def measure(runner: Runner, methods: tuple[str, ...], quick: bool) -> dict[tuple[str, str], Any]:
    """Return the runs by noise and method."""
    jobs = [(noise, method, quick) for noise in NOISES for method in methods]
    return {job[:2]: found for job, found in runner.map("toy", run_toy, jobs).items()}


def worst_errors(results: dict[tuple[str, str], Any], methods: tuple[str, ...]) -> str:
    """Return the table of the 95th percentile of the worst error."""
    rows = [
        [noise, *(f"{np.quantile(results[noise, m]['worst'], 0.95):.3g}" for m in methods)]
        for noise in NOISES
    ]
    return markdown_table(["noise", *methods], rows)


def report(runner: Runner, quick: bool) -> str:
    """Draw toy.png, and return the table."""
    results = measure(runner, PAPER_METHODS, quick)
    figure, axes = plots.panels(1, len(NOISES))
    for panel, noise in zip(axes, NOISES, strict=True):
        for method, colour in zip(PAPER_METHODS, ("C0", "C3"), strict=True):
            steps, (*band, worst) = (results[noise, method][key] for key in ("steps", "quantiles"))
            plots.draw_band(panel, steps, band, f"{method}: median, 5% to 95%", colour)
            panel.plot(steps, worst, color=colour, linewidth=0.5, label=f"{method}: worst run")
        panel.set(title=f"{noise.title()} noise", xlabel="step", ylabel="f − f*", ylim=(1e-3, 30))
        panel.locator_params("x", nbins=5)
    axes[0].legend(fontsize="small")
    plots.save(figure, runner.out / "toy.png")
    return worst_errors(results, PAPER_METHODS)
