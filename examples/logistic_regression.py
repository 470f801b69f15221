"""Compare the paper's methods, with and without clipping, on its logistic regression.

That has two classes, no intercept and the features as they are. To get a model, use clipopt train.
"""

import argparse
import math
from dataclasses import fields, replace
from itertools import cycle
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from scipy.sparse import coo_array
from sklearn.datasets import load_breast_cancer
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from clipopt import datasets, problems
from clipopt.command import Parser, run_command
from clipopt.integrations.tensorboard import TensorBoardMonitor
from clipopt.linear import Fit, read_rows
from clipopt.problems import METHODS, LogisticRegression, Tuning

DEFAULT_METHODS = ["sgd", "clipped-sgd", "sstm", "clipped-sstm", "automatic-sstm"]
DEFAULT_STEPS = 10_000
REPORTS = 100
WIDE_FROM, MAX_WIDTH = 50_000, 5_000_000  # features
LOWEST_GAP = 1e-16  # what the plot shows for 0


def level(text: str) -> float | str:
    """Read a clipping threshold."""
    return text if text == "auto" else float(text)


def parse_options() -> argparse.Namespace:
    """Read the command line."""
    parser = Parser(description=__doc__)
    add = parser.add_argument
    names = ", ".join(datasets.NAMES)
    add("data", nargs="?", help=f"a LIBSVM file, or one of {names}; default: breast-cancer data")
    add("--test", help="a LIBSVM file on which to measure accuracy")
    add("--method", action="append", choices=METHODS, help="may be given several times")
    add("--paper", action="store_true", help="start from the paper's settings for this data set")
    add("--epochs", type=float, help=f"default: enough for {DEFAULT_STEPS} steps")
    add("--batch-size", type=int, help="default: 20, or more in a wide file")
    add("--shift", type=float, help="start at x* + SHIFT; default: at zero")
    add("--gamma", type=float, help="SGD's step size times L; default: 1")
    add("--level", type=level, help="clipped-SGD's clipping threshold; default: auto")
    add("-a", type=float, help="SSTM's lr is 1/(aL); default: 1")
    add("-B", type=level, dest="b", help="clipped-SSTM's clipping constant; default: the theorem's")
    add("--l2", type=float, help="the regulariser's weight; default: 0, or 0.001 with no file")
    add("--seed", type=int, default=0)
    add("--out", type=Path, default=Path("runs", "logistic"), help="for the plot and the logs")
    options = parser.parse_args()
    if "d-clipped-sgd" in (options.method or ()) and not options.paper:
        parser.error("d-clipped-sgd needs --paper, whose settings say how its threshold falls")
    if options.test and options.data is None:
        parser.error("--test needs a training file or name as well")
    if options.data in datasets.NAMES and not Path(options.data).is_file():
        options.data = str(datasets.download_libsvm(options.data))
    return options


def load(data: str | None, test: str | None) -> list[tuple[Tensor, Tensor]]:
    """Return the training set, and the test set if there is one."""
    if data is None:
        features, labels = map(torch.tensor, load_breast_cancer(return_X_y=True))
        return [((features - features.mean(0)) / features.std(0), 2.0 * labels - 1)]
    try:
        return datasets.load_libsvm_files([data, test] if test else [data], dtype=torch.float64)
    except datasets.LibsvmError as error:
        if "binary problem" not in error.cause:
            raise
        raise ValueError(f"{error.cause}; python -m clipopt train takes more") from error


def without_empty_columns(sets: list[tuple[Tensor, Tensor]]) -> list[tuple[Tensor, Tensor]]:
    """Keep the features that the training set has, since a step costs the whole width."""
    used = sets[0][0].to_sparse().indices()[1].unique()
    return [(features.index_select(1, used), labels) for features, labels in sets]


def choose_tuning(options: argparse.Namespace, features: Tensor) -> Tuning:
    """Return the paper's settings or the defaults, with the user's changes."""
    given = {field.name: vars(options).get(field.name) for field in fields(Tuning)}
    changes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if options.paper:
        name = Path(options.data or "").name.partition(".")[0]
        return replace(problems.paper_tuning(name), **changes)
    tuning, steps = Tuning(**changes), DEFAULT_STEPS
    if features.shape[1] >= WIDE_FROM:
        entries = features.to_sparse().coalesce()
        matrix = coo_array((entries.values(), tuple(entries.indices())), features.shape)
        size, steps = problems.choose_batches(matrix, len(DEFAULT_METHODS), 20, steps)
        tuning = replace(tuning, batch_size=options.batch_size or min(size, len(features)))
    return replace(tuning, epochs=options.epochs or steps * tuning.batch_size / len(features))


def theorems_b(problem: LogisticRegression, tuning: Tuning) -> float:
    """Return the B of Theorem 2.1, at a failure probability of 5%. It knows how far off x* is."""
    distance = problem.minimizer.norm().item()
    distance = distance if tuning.shift is None else abs(tuning.shift) * problem.dimension**0.5
    return 5**0.5 * (distance or 1.0) / (8 * math.log(4 * tuning.steps(problem) / 0.05))


def compare(options: argparse.Namespace) -> None:
    """Run the methods, and report."""
    sets = load(options.data, options.test)
    width = sets[0][0].shape[1]
    training, *tests = without_empty_columns(sets) if WIDE_FROM <= width <= MAX_WIDTH else sets
    # The breast-cancer data is separable: without a regulariser it has no optimum.
    l2 = options.l2 if options.l2 is not None else 0.0 if options.data else 1e-3
    problem = LogisticRegression(*training, l2)
    judge = LogisticRegression(*tests[0]) if tests else problem
    tuning = choose_tuning(options, training[0])
    if options.b is None and not options.paper:
        tuning = replace(tuning, b=theorems_b(problem, tuning))
    methods = options.method or DEFAULT_METHODS
    runs = {name: problems.build_method(name, problem, tuning) for name in methods}
    steps, losses, ends = tuning.steps(problem), {}, {}
    print(f"{problem.rows} rows, {width} features, {steps} steps of {tuning.batch_size}")
    print(f"L = {problem.smoothness:.7g}, f* = {problem.optimal_value:.7g}")
    if problem.is_separable:
        print(
            "The data is separable, so f has no minimum and only nears 0. --l2 0.001 gives it one."
        )
    reports = min(REPORTS, math.ceil(steps / 30) if width >= WIDE_FROM else steps)
    for name, (x, optimizer) in runs.items():
        losses[name] = {0: problem.loss(x)}
        oracle = problem.oracle(x, tuning.batch_size, options.seed)
        with SummaryWriter(options.out / name, purge_step=0) as writer:
            TensorBoardMonitor(optimizer, writer, batch_size=tuning.batch_size)
            for step in tqdm(
                problems.train(optimizer, oracle, steps, reports),
                name,
                reports,
                False,
                disable=None,
            ):
                losses[name][step] = problem.loss(x)
                writer.add_scalar("f - f*", losses[name][step] - problem.optimal_value, step)
        ends[name] = f"{judge.accuracy(x):16.2%}{optimizer.stats.clipped_steps / steps:15.1%}"
    # A method may get below the f* that the solver found.
    least = min(
        problem.optimal_value, *(loss for curves in losses.values() for loss in curves.values())
    )
    accuracy = "test accuracy" if tests else "train accuracy"
    print(f"\n{'method':20}{'f - f*':>10}{accuracy:>16}{'clipped steps':>15}")
    for name, curve in losses.items():
        print(f"{name:20}{curve[steps] - least:10.2e}{ends[name]}")
    if options.data and not (options.method or options.paper or width >= WIDE_FROM):
        print(f"{'clipopt train':30}{accuracy_of_the_command(options):16.2%}")
    plot(losses, least, options.out / "convergence.png")
    print(f"\nPlot: {options.out / 'convergence.png'}\nLogs: tensorboard --logdir {options.out}")


def accuracy_of_the_command(options: argparse.Namespace) -> float:
    """Return what an intercept, standardised features and AutoSSTM reach."""
    rows = read_rows(options.data)
    model = Fit(rows, l2=options.l2).finish()
    return model.accuracy(read_rows(options.test) if options.test else rows)


def plot(losses: dict[str, dict[int, float]], least: float, path: Path) -> None:
    """Draw each curve thinner than the last, since two coincide if no step is clipped."""
    figure = Figure(layout="constrained")
    axes, styles = figure.subplots(), cycle(["-", "--"])
    for i, (name, curves) in enumerate(losses.items()):
        gaps = [max(loss - least, LOWEST_GAP) for loss in curves.values()]
        axes.semilogy(list(curves), gaps, next(styles), linewidth=3 * 0.75**i, label=name)
    axes.set(xlabel="step", ylabel="f − f*")
    figure.legend(loc="outside upper center", ncols=3)
    figure.savefig(path)


if __name__ == "__main__":
    run_command(lambda: compare(parse_options()))
