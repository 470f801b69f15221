"""``clip="auto"`` on the paper's own experiments."""

from statistics import median

from benchmarks.harness import Runner, markdown_table, short
from benchmarks.paper import logistic, toy
from clipopt.datasets import NAMES


def against_paper(runner: Runner, quick: bool) -> str:
    """Return the automatic threshold against the paper's tuned one, from the paper's starts."""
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
    """Return the toy's worst errors, with the automatic thresholds beside SGD."""
    methods = ("SGD", "ClippedSGD", "ClippedSSTM")
    return toy.worst_errors(toy.measure(runner, methods, quick), methods)
