"""What ``train``, ``predict`` and ``diagnose`` do."""

from __future__ import annotations

import shlex
import shutil
import sys
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, count
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from .. import _checks
from ..datasets import LibsvmError
from ..datasets._agreement import NumberingWarning, numbering_mismatch
from ..diagnostics import summarize_noise
from ..linear import Fit, LogisticModel, Rows, read_rows
from ..linear._model import logits_in_blocks, replacing
from ._options import STANDARD_INPUT

if TYPE_CHECKING:
    from numpy import ndarray

# The folder that a run writes to.

LOGS = "events.out.tfevents.*"


def make_writable(folder: Path, *names: str) -> Path:
    """Make the folder, or raise now if these files cannot be written in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"0")
    except OSError as error:
        raise OSError(
            f"cannot write to {folder} ({error.strerror}); choose another --out"
        ) from None
    for name in names:
        if (folder / name).is_dir():
            raise OSError(f"cannot write {folder / name}, which is a folder; choose another --out")
    return folder


@contextmanager
def earlier_run_set_aside(folder: Path, *names: str) -> Iterator[Path | None]:
    """Move any logs to a new folder, copy these files there, and yield it. A failure undoes that.

    The files stay until the new run replaces them, since a process that is killed undoes nothing.
    """
    logs, files = [*folder.glob(LOGS)], [*filter(Path.exists, map(folder.joinpath, names))]
    if not logs and not files:
        yield None
        return
    aside = next(path for i in count(1) if not (path := folder / f"earlier-{i}").exists())
    aside.mkdir()
    kept: list[Path] = []
    try:
        kept.extend(Path(shutil.copy2(path, aside)) for path in files)
        kept.extend(path.rename(aside / path.name) for path in logs)
        yield aside
    except BaseException:
        for path in {*folder.glob(LOGS), *map(folder.joinpath, names)} - {*logs, *files}:
            path.unlink(missing_ok=True)
        for path in kept:
            path.replace(folder / path.name)
        shutil.rmtree(aside)
        raise


# The three actions.

np = _checks.import_extra("numpy", "examples")
special = _checks.import_extra("scipy.special", "examples")
tqdm = _checks.import_extra("tqdm", "examples").tqdm

MODEL_NAME, LOSS_PLOT, NOISE_PLOT = "model.npz", "loss.png", "noise.png"
FEW_CLASSES = 10  # or fewer are not suspected of being quantities
Losses = dict[str, dict[int, float]]


def train(options: Namespace) -> None:
    """Fit, report and save."""
    _checks.import_extra("torch.utils.tensorboard", "examples")
    _checks.import_extra("matplotlib.figure", "examples")
    if options.file == options.test == STANDARD_INPUT:
        raise ValueError("only one of the two files can be standard input")
    rows = _read(options.file)
    settings = {name: getattr(options, name) for name in ("l2", "epochs", "batch_size", "seed")}
    fit, sets = Fit(rows, **settings), {"train": rows}
    if options.test:
        sets["test"] = _read(options.test, like=rows)
    out = make_writable(options.out or Path("runs", rows.path.name), MODEL_NAME, LOSS_PLOT)
    print(f"{_describe(rows, fit)}; {fit.steps:,} steps of {fit.batch_size:,} rows", flush=True)
    _note_quantities(rows)
    if options.test:
        _note_numbering(rows.indices, sets["test"], sys.stdout)
    with earlier_run_set_aside(out, MODEL_NAME, LOSS_PLOT) as aside:
        losses = _run(fit, sets, out)
        _plot(losses, out / LOSS_PLOT)
        (model := fit.model()).save(out / MODEL_NAME)
    for name, samples in sets.items():
        print(f"{name} accuracy: {model.accuracy(samples):.1%}")
        print(f"{name} loss: {losses[name][fit.steps]:.4g}")
        _note_unknown_labels(model, samples)
    if not fit.has_converged():
        epochs = 10 * fit.steps * fit.batch_size / len(rows)
        print(f"The fit has not converged. Train for longer, such as --epochs {epochs:.0f}.")
    if not options.l2 and fit.is_separable():
        print(
            "The training data is separable: some weights classify every row rightly, so the "
            "training accuracy says little. Against overfitting, set --l2, such as "
            f"--l2 {10 / len(rows):.1g}, and compare with --test."
        )
    kept = f" (the earlier run in this folder has moved to {aside})" if aside else ""
    print(f"Model: {out / MODEL_NAME}{kept}")
    print(f"Plot: {out / LOSS_PLOT}\nLogs: tensorboard --logdir {shlex.quote(str(out))}")


def predict(options: Namespace) -> None:
    """Write a line for each row."""
    path = options.model / MODEL_NAME if options.model.is_dir() else options.model
    inputs = [file for file in (path, options.file) if file.exists()]
    if options.out and options.out.exists() and any(map(options.out.samefile, inputs)):
        raise ValueError(f"--out {options.out} would overwrite an input")
    model, rows = LogisticModel.load(path), _read(options.file, needs_labels=False)
    _note_numbering(model.indices, rows, sys.stderr)
    lines = _probability_lines(model, rows) if options.probabilities else model.predict(rows)
    if options.out:
        with replacing(options.out) as file:
            file.writelines(f"{line}\n".encode() for line in lines)
    else:
        sys.stdout.writelines(f"{line}\n" for line in lines)
    if not (unknown := model.unknown_labels(rows)):
        print(f"accuracy: {model.accuracy(rows):.1%}", file=sys.stderr)
    elif not np.isnan(rows.labels).any():
        lacked = f"{rows.path} has labels that the model lacks ({', '.join(unknown[:5])})"
        print(f"No accuracy, since {lacked}.", file=sys.stderr)


def diagnose(options: Namespace) -> None:
    """Fit, and describe how far single rows' gradients lie from their mean."""
    _checks.import_extra("matplotlib.figure", "examples")
    rows = _read(options.file)
    fit, out = Fit(rows), make_writable(options.out or Path("runs", rows.path.name), NOISE_PLOT)
    print(f"{_describe(rows, fit)}; measured at the fitted model", flush=True)
    _note_quantities(rows)
    for _ in _with_progress(fit):
        pass
    report = summarize_noise(fit.model().noise_norms(rows))
    report.plot(out / NOISE_PLOT)
    # The report's own text ends with advice on Python arguments, so it is not printed.
    advice = (
        "A verdict would take more rows than this file has."
        if report.verdict.startswith("too few")
        else None
    )
    print(report.summary(advice), f"Plot: {out / NOISE_PLOT}", sep="\n")


def _probability_lines(model: LogisticModel, rows: Rows) -> Iterator[str]:
    yield " ".join(model.labels)
    for _, logits in logits_in_blocks(model, rows):
        for row in special.softmax(logits, axis=1).tolist():
            yield " ".join(f"{score:.6g}" for score in row)


def _read(path: Path, **options: Any) -> Rows:
    if path != STANDARD_INPUT:
        return read_rows(path, **options)
    with tempfile.TemporaryDirectory() as folder:
        with (copy := Path(folder, "stdin")).open("wb") as file:
            shutil.copyfileobj(sys.stdin.buffer, file)
        try:
            return replace(read_rows(copy, **options), path=Path(copy.name))
        except LibsvmError as error:
            raise LibsvmError(error.cause.replace(str(copy), copy.name)) from None


def _run(fit: Fit, sets: dict[str, Rows], out: Path) -> Losses:
    """Train, and return each set's loss at the steps that were logged."""
    from torch.utils.tensorboard import SummaryWriter

    from ..integrations.tensorboard import TensorBoardMonitor

    losses: Losses = {name: {} for name in sets}
    with SummaryWriter(out) as writer:
        TensorBoardMonitor(fit.optimizer, writer, batch_size=fit.batch_size)
        for step in chain([0], _with_progress(fit)):
            model = fit.model()
            for name, samples in sets.items():
                losses[name][step] = model.loss(samples)
                writer.add_scalar(f"loss/{name}", losses[name][step], step)
    return losses


def _plot(losses: Losses, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    axes = figure.subplots()
    for (name, curve), style in zip(losses.items(), ("-", "--"), strict=False):
        axes.plot(list(curve), list(curve.values()), style, label=name)
    axes.set(xlabel="step", ylabel="mean loss", ylim=(0, None))
    axes.legend()
    figure.savefig(path)


def _describe(rows: Rows, fit: Fit) -> str:
    return f"{len(rows):,} rows, {len(rows.indices):,} features in use, {len(fit.labels)} classes"


def _with_progress(fit: Fit) -> Iterator[int]:
    with tqdm(total=fit.steps, desc="training", unit="step", leave=False, disable=None) as bar:
        for step in fit.run():
            bar.update(step - bar.n)
            yield step


def _note_unknown_labels(model: LogisticModel, rows: Rows) -> None:
    if unknown := model.unknown_labels(rows):
        print(
            f"{rows.path} has labels that the training file lacks ({', '.join(unknown[:5])}). "
            "Their rows count as wrong, and are left out of the loss."
        )


def _note_numbering(indices: ndarray, rows: Rows, stream: TextIO) -> None:
    if message := numbering_mismatch(indices, rows.indices, rows.path):
        print(f"Warning: {message}.", file=stream, flush=True)
        warnings.filterwarnings("ignore", category=NumberingWarning)  # the model would repeat it


def _note_quantities(rows: Rows) -> None:
    """Many classes are usually numbered from 0 or 1 with no gap, and each has several rows."""
    values, counts = np.unique(rows.labels, return_counts=True)
    is_numbered = values[0] in (0, 1) and values[-1] - values[0] == len(values) - 1
    if len(values) > FEW_CLASSES and (not is_numbered or (counts < 3).mean() > 0.2):
        print(
            f"The labels run from {values[0]:g} to {values[-1]:g}, and look like a regression "
            "target. This command only classifies, so it takes each value as a class of its own.",
            flush=True,
        )
