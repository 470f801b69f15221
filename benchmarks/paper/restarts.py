"""Restarted against plain methods on an ill-conditioned quadratic, each tuned on the same grid."""

import math
from itertools import product
from typing import Any

import numpy as np
import torch

import clipopt
from benchmarks import plots
from benchmarks.harness import Runner, markdown_table, short
from benchmarks.paper.settings import load_settings
from clipopt.problems import NoisyQuadratic, train

METHODS = ("ClippedSGD", "RestartedClippedSGD", "ClippedSSTM", "RestartedClippedSSTM")


def run_quadratic(
    scale: float, method: str, lr: float, level: float, length: int | None, quick: bool
) -> dict[str, Any]:
    """Return quantiles of ``f − f*`` along the runs."""
    settings = load_settings("restarts", quick)
    exponent, size = -math.log10(settings["condition_number"]), settings["dimension"]
    problem = NoisyQuadratic(
        "burr",
        settings["runs"],
        start=torch.ones(size),
        curvature=torch.logspace(0, exponent, size),
        scale=scale,
    )
    options: dict[str, Any] = {"average": True} if method == "ClippedSGD" else {}
    if length is not None:
        options = {"restart_every": length, "stages": settings["steps"] // length}
    optimizer = getattr(clipopt, method)(
        problem.params, lr, clip=level, clip_mode="tensor", **options
    )
    run = train(optimizer, problem.oracle(), settings["steps"], settings["reports"])
    steps, values = zip(*((step, problem.values().numpy()) for step in run), strict=True)
    return {"steps": steps, "band": np.quantile(values, [0, 0.5, 1], axis=1).tolist()}


def report(runner: Runner, quick: bool) -> str:
    """Draw restarts.png, and return the table of the best settings."""
    settings = load_settings("restarts", quick)
    jobs = [
        (scale, method, *point, quick)
        for scale, method in product(settings["noise_scales"], METHODS)
        for point in product(
            settings["lrs"],
            settings["levels"],
            settings["lengths"] if "Restarted" in method else [None],
        )
    ]
    results, rows = runner.map("restarts", run_quadratic, jobs), []
    figure, axes = plots.panels(1, len(settings["noise_scales"]))
    for panel, scale in zip(axes, settings["noise_scales"], strict=True):
        for index, method in enumerate(METHODS):
            of_method = [job for job in jobs if job[:2] == (scale, method)]
            best = min(of_method, key=lambda job: results[job]["band"][1][-1])
            steps, band = results[best]["steps"], results[best]["band"]
            plots.draw_band(panel, steps, band, method, f"C{index}")
            rows.append(
                [
                    f"{scale:g}",
                    method,
                    *best[2:4],
                    best[4] or "",
                    short(band[1][-1]),
                    short(band[2][-1]),
                ]
            )
        panel.set(title=f"noise of scale {scale:g}", xlabel="step", ylabel="f − f*")
    axes[-1].legend(fontsize="small")
    plots.save(figure, runner.out / "restarts.png")
    return markdown_table(
        ["noise", "method", "lr", "clip", "restart_every", "median", "worst"], rows
    )
