"""The tables of the comparison."""

import math
from statistics import geometric_mean, median

from benchmarks.convergence.contenders import CONTENDERS, clip_grad_norm
from benchmarks.convergence.tasks import TASKS
from benchmarks.convergence.tuning import Row
from benchmarks.harness import Runner, markdown_table, short
from benchmarks.paper import logistic, toy
from clipopt.datasets import NAMES

Results = dict[str, dict[str, Row]]


def scores_table(results: Results, tuned: bool) -> str:
    """Return "median / worst" for each contender and task, with the settings if ``tuned``."""
    rows = [
        [name, *(_cell(task, found.get(name), tuned) for task, found in results.items())]
        for name, contender in CONTENDERS.items()
        if contender.guess or not tuned
    ]
    return markdown_table(["tuned" if tuned else "defaults", *results], rows)


def _cell(task: str, row: Row | None, tuned: bool) -> str:
    if row is None:
        return "not run"
    scores = row.tuned if tuned and row.tuned else row.default
    text = " / ".join(_number(task, value) for value in (median(scores), max(scores)))
    if not tuned:
        return text
    has_level = CONTENDERS[row.best.contender].clipper is clip_grad_norm
    return f"{text} ({row.best.lr:g}{f', {row.best.level:g}' if has_level else ''})"


def _number(task: str, value: float) -> str:
    if math.isinf(value):
        return "diverged"
    return short(value) if TASKS[task].metric == "f − f*" or value >= 1000 else f"{value:.3g}"


def against_adam(results: Results) -> str:
    """Return our median over that of the best tuned AdamW with decay, on each LIBSVM set."""
    rivals = [name for name, it in CONTENDERS.items() if it.decays and name.startswith("AdamW")]
    best = [min(median(results[n][rival].tuned or [math.inf]) for rival in rivals) for n in NAMES]
    rows = []
    for name in ("ClippedSSTM", "ClippedSSTM, precondition"):
        ratios = [median(results[n][name].default) / it for n, it in zip(NAMES, best, strict=True)]
        rows.append([name, *(f"{ratio:.2f}" for ratio in (*ratios, geometric_mean(ratios)))])
    return markdown_table(["over the best AdamW", *NAMES, "geometric mean"], rows)


def against_paper(runner: Runner, quick: bool) -> str:
    """Return the automatic level against the paper's tuned one, from the paper's starts."""
    methods = {"clipped-sstm": "the paper's a and B", "automatic": 'lr=1/L, clip="auto"'}
    pairs = [(name, method) for name in NAMES for method in methods]
    found = logistic.measure(runner, pairs, 2 if quick else 5, quick)
    gaps = {pair: [run["gaps"][-1] for run in runs] for pair, runs in found.items()}
    rows = [
        [title, *(f"{short(median(gaps[n, m]))} / {short(max(gaps[n, m]))}" for n in NAMES)]
        for m, title in methods.items()
    ]
    return markdown_table(["clipped-SSTM", *NAMES], rows)


def toy_tails(runner: Runner, quick: bool) -> str:
    """Return the toy's worst errors, with the automatic levels beside SGD."""
    methods = ("SGD", "ClippedSGD", "ClippedSSTM")
    return toy.worst_errors(toy.measure(runner, methods, quick), methods)
