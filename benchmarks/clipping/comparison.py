"""The search for each clipper's best rate, and the tables."""

from collections.abc import Sequence
from statistics import geometric_mean, mean
from typing import NamedTuple

from benchmarks.clipping.clippers import FIXED, count_spikes, run_clipped
from benchmarks.clipping.tasks import TASKS
from benchmarks.convergence.tuning import GRID
from benchmarks.harness import Runner, markdown_table

STABLE = 1.25  # a rate is stable if its last score is at most this many times the task's best
HIGHEST_RATIO = 10.0


class Result(NamedTuple):
    """How one clipper did on one task."""

    score: float  # the mean last score at its best rate
    spikes: int  # at that rate, over all seeds
    ladder: dict[float, float]  # the first seed's last score at each rate


Results = dict[str, dict[str, Result]]


def tune(
    runner: Runner, task: str, clippers: Sequence[str], steps: int, seeds: int
) -> dict[str, Result]:
    """Run a ladder of five rates on one seed, and each clipper's best two rates on all seeds."""
    middle = GRID.index(TASKS[task].rate)
    rates = GRID[middle - 2 : middle + 3]
    jobs = [(task, clipper, rate, 0, steps) for clipper in clippers for rate in rates]
    found = runner.map(task, run_clipped, jobs)
    ladders = {c: {rate: found[task, c, rate, 0, steps][-1] for rate in rates} for c in clippers}
    finalists = {
        (clipper, rate): [(task, clipper, rate, seed, steps) for seed in range(seeds)]
        for clipper, ladder in ladders.items()
        for rate in (
            [GRID[middle]] if TASKS[task].is_hot else sorted(rates, key=ladder.__getitem__)[:2]
        )
    }
    found = runner.map(task, run_clipped, [job for jobs in finalists.values() for job in jobs])
    results: dict[str, list[Result]] = {clipper: [] for clipper in clippers}
    for (clipper, _), jobs in finalists.items():
        runs = [found[job] for job in jobs]
        score, spikes = mean(run[-1] for run in runs), sum(map(count_spikes, runs))
        results[clipper].append(Result(score, spikes, ladders[clipper]))
    return {name: min(tried, key=lambda result: result.score) for name, tried in results.items()}


def stable_rates(of_task: dict[str, Result], clipper: str) -> int:
    """Return how many rates of the ladder end near the best that any clipper reached."""
    best = min(min(result.ladder.values()) for result in of_task.values())
    return sum(score <= STABLE * best for score in of_task[clipper].ladder.values())


def tables(results: Results) -> str:
    """Return a summary of the held-out tasks and of the others, and then each task's figures."""
    clippers, summary, rows = list(next(iter(results.values()))), [], []
    baseline = FIXED if FIXED in clippers else clippers[0]
    for held_out in (True, False):
        part = [results[task] for task in results if TASKS[task].held_out == held_out]
        for clipper in clippers if part else ():
            ratios = [of_task[clipper].score / of_task[baseline].score for of_task in part]
            summary.append(
                [
                    f"{len(part)} {'held out' if held_out else 'others'}",
                    clipper,
                    f"{geometric_mean(min(ratio, HIGHEST_RATIO) for ratio in ratios):.3f}",
                    f"{max(ratios):.2f}",
                    sum(of_task[clipper].spikes for of_task in part),
                    sum(stable_rates(of_task, clipper) for of_task in part),
                ]
            )
    for task, of_task in results.items():
        cells = [
            f"{result.score:.4g} ({result.spikes}, {stable_rates(of_task, clipper)})"
            for clipper, result in of_task.items()
        ]
        rows.append([task + " (held out)" * TASKS[task].held_out, TASKS[task].kind, *cells])
    header = ["tasks", "clipper", "geometric mean", "worst", "spikes", "stable rates"]
    return markdown_table(header, summary) + "\n" + markdown_table(["", "", *clippers], rows)
