"""Train logistic regression with and without clipping, and compare the methods."""

import argparse
import sys
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NoReturn

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_breast_cancer
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from clipopt import datasets
from clipopt.integrations.tensorboard import TensorBoardMonitor
from clipopt.problems import METHODS, LogisticRegression, Tuning, build_method, paper_tuning, train

DEFAULT_METHODS = ["sgd", "clipped-sgd", "sstm", "clipped-sstm"]
DEFAULT_STEPS = 10_000
REPORTS = 100


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line."""

    def error(self, message: str) -> NoReturn:
        """Leave out the usage."""
        self.exit(2, f"error: {message} (see --help)\n")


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
    add("--batch-size", type=int, help="default: 20")
    add("--shift", type=float, help="start at x* + SHIFT; default: at zero")
    add("--gamma", type=float, help="SGD's step size times L; default: 1")
    add("--level", type=level, help="clipped-SGD's clipping threshold; default: auto")
    add("-a", type=float, help="SSTM's lr is 1/(aL); default: 1")
    add("-B", type=level, dest="b", help="clipped-SSTM's clipping threshold; default: auto")
    add("--l2", type=float, help="the regulariser's weight; default: 0, or 0.001 with no file")
    add("--seed", type=int, default=0)
    add("--out", type=Path, default=Path("runs", "logistic"), help="for the plot and the logs")
    return parser.parse_args()


def load(data: str | None, test: str | None) -> list[tuple[Tensor, Tensor]]:
    """Return the training set, and the test set if there is one."""
    if data is not None and (data not in datasets.NAMES or Path(data).is_file()):
        return datasets.load_libsvm_files([data, test] if test else [data], dtype=torch.float64)
    if data is not None:
        return load(str(datasets.download_libsvm(data)), test)
    if test:
        raise ValueError("--test needs a training file or name as well")
    features, labels = map(torch.tensor, load_breast_cancer(return_X_y=True))
    return [((features - features.mean(0)) / features.std(0), 2.0 * labels - 1)]


def choose_tuning(options: argparse.Namespace, rows: int) -> Tuning:
    """Return the paper's settings or the defaults, with the user's changes."""
    given = {field.name: vars(options).get(field.name) for field in fields(Tuning)}
    changes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if options.paper:
        return replace(paper_tuning(Path(options.data or "").name.partition(".")[0]), **changes)
    tuning = Tuning(**changes)
    return (
        tuning
        if options.epochs
        else replace(tuning, epochs=DEFAULT_STEPS * tuning.batch_size / rows)
    )


def compare(options: argparse.Namespace) -> None:
    """Run the methods, and report."""
    training, *tests = load(options.data, options.test)
    # The breast-cancer data is separable: without a regulariser it has no optimum.
    l2 = options.l2 if options.l2 is not None else 0.0 if options.data else 1e-3
    problem = LogisticRegression(*training, l2)
    judge = LogisticRegression(*tests[0]) if tests else problem
    tuning = choose_tuning(options, problem.rows)
    runs = {name: build_method(name, problem, tuning) for name in options.method or DEFAULT_METHODS}
    steps, rows = tuning.steps(problem), []
    print(
        f"{problem.rows} rows, {problem.dimension} features, {steps} steps of {tuning.batch_size}"
    )
    print(f"L = {problem.smoothness:.7g}, f* = {problem.optimal_value:.7g}")
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    for name, (x, optimizer) in runs.items():
        gaps = {0: problem.gap(x)}
        run = train(optimizer, problem.oracle(x, tuning.batch_size, options.seed), steps, REPORTS)
        with SummaryWriter(options.out / name, purge_step=0) as writer:
            TensorBoardMonitor(optimizer, writer, batch_size=tuning.batch_size)
            for step in tqdm(run, name, min(REPORTS, steps), leave=False):
                gaps[step] = problem.gap(x)
                writer.add_scalar("f - f*", gaps[step], step)
        axes.semilogy(list(gaps), list(gaps.values()), label=name)
        clipped = optimizer.stats.clipped_steps / steps
        rows.append(f"{name:20}{gaps[steps]:10.2e}{judge.accuracy(x):16.2%}{clipped:15.1%}")
    accuracy = "test accuracy" if tests else "train accuracy"
    print(f"\n{'method':20}{'f - f*':>10}{accuracy:>16}{'clipped steps':>15}", *rows, sep="\n")
    axes.set(xlabel="step", ylabel="f − f*")
    axes.legend()
    figure.savefig(options.out / "convergence.png")
    print(f"\nPlot: {options.out / 'convergence.png'}\nLogs: tensorboard --logdir {options.out}")


def main() -> None:
    """Turn a user's mistake into one line."""
    try:
        compare(parse_options())
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("interrupted")


if __name__ == "__main__":
    main()
