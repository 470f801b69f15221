"""The comparison as a table, a plot and a file of every score."""

import csv
from collections.abc import Iterable
from pathlib import Path
from statistics import geometric_mean, mean, median

from matplotlib.figure import Figure

from benchmarks.convergence.contenders import OURS, PAPERS, TUNED, UNTUNED
from benchmarks.convergence.tasks import TASKS
from benchmarks.convergence.tasks.task import ERROR
from benchmarks.convergence.tuning import Scores, Setting
from benchmarks.harness import markdown_table
from benchmarks.plots import save

LOSS_MARGIN = 1.05
ERROR_MARGIN = 1.5  # points
PLOTTED_RATIOS = (0.5, 2.0)

Results = dict[str, Scores]
"""For each task: the defaults of each contender, and the best setting of each tuned one."""


def score_of(scores: Scores, contender: str) -> float:
    """Return a contender's mean over the seeds."""
    return next(mean(seeds) for setting, seeds in scores.items() if setting.contender == contender)


def _ratio(scores: Scores, contender: str) -> float:
    return score_of(scores, contender) / score_of(scores, TUNED)


def _keeps_up(task: str, scores: Scores, contender: str) -> bool:
    if TASKS[task].metric == ERROR:
        return score_of(scores, contender) <= score_of(scores, TUNED) + ERROR_MARGIN
    return _ratio(scores, contender) <= LOSS_MARGIN


def summary(results: Results) -> str:
    """Return how each untuned contender does, on the held-out tasks and on the others."""
    rows = []
    for held_out in (True, False):
        part = {task: results[task] for task in results if TASKS[task].held_out == held_out}
        if not part:
            continue
        for name in (OURS, PAPERS, *UNTUNED):
            counts = (
                sum(_keeps_up(task, scores, name) for task, scores in part.items()),
                sum(_ratio(scores, name) < 1 for scores in part.values()),
                sum(score_of(scores, OURS) < score_of(scores, name) for scores in part.values()),
            )
            ratios = [min(_ratio(scores, name), 10) for scores in part.values()]
            averages = [f"{average(ratios):.3f}" for average in (geometric_mean, median, max)]
            tasks = f"{len(part)} {'held out' if held_out else 'others'}"
            rows.append([tasks, name, *averages, *counts[:2], "" if name == OURS else counts[2]])
    header = [
        "tasks",
        "untuned",
        "geometric mean",
        "median",
        "worst",
        "close to AdamW",
        "ahead of AdamW",
        "behind AutoSSTM",
    ]
    return markdown_table(header, rows)


def plot(results: Results, path: Path) -> None:
    """Draw each task's scores over tuned AdamW's."""
    tasks = sorted(results, key=lambda task: not TASKS[task].held_out)
    figure = Figure(figsize=(9, 1.5 + 0.24 * len(tasks)), layout="constrained")
    axes, (low, high) = figure.subplots(), PLOTTED_RATIOS
    for name, marker in zip((*UNTUNED, OURS), "^sDo", strict=True):
        ratios = [min(max(_ratio(results[task], name), low), high) for task in tasks]
        style = {"color": "black"} if name == OURS else {"fillstyle": "none", "markersize": 8}
        axes.plot(ratios, range(len(tasks)), marker, label=name, clip_on=False, **style)
    aside = sum(TASKS[task].held_out for task in tasks)
    axes.axhspan(-0.5, aside - 0.5, color="0.92", zorder=0, label="held out")
    axes.axvline(1, color="0.4", linewidth=1)
    axes.set(xscale="log", xlim=PLOTTED_RATIOS, ylim=(len(tasks) - 0.5, -0.5))
    axes.set_xticks(
        [0.5, 0.7, 0.9, 1, 1.1, 1.5, 2], ["≤ 0.5", "0.7", "0.9", "1", "1.1", "1.5", "≥ 2"]
    )
    axes.set_xticks([], minor=True)
    axes.set_yticks(range(len(tasks)), [f"{task} ({TASKS[task].metric})" for task in tasks])
    axes.set_xlabel("score over tuned AdamW's; lower is better")
    axes.grid(axis="y", linewidth=0.3)
    figure.legend(loc="outside upper center", ncols=5, fontsize="small")
    save(figure, path)


def write_scores(runs: Iterable[tuple[str, int, Scores]], path: Path) -> None:
    """Write a line for each task, length and setting, with the score of each seed."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["task", "held_out", "metric", "steps", *Setting._fields, "mean", "seeds"])
        for task, steps, scores in runs:
            for setting, of_seeds in scores.items():
                seeds = " ".join(f"{score:.6g}" for score in of_seeds)
                about = [task, TASKS[task].held_out, TASKS[task].metric, steps]
                writer.writerow([*about, *setting, f"{mean(of_seeds):.6g}", seeds])
