"""What ``train``, ``predict`` and ``diagnose`` do."""

import sys
from argparse import Namespace
from itertools import chain
from pathlib import Path
from typing import Any

from .. import _checks
from ..diagnostics import summarize_noise
from ..linear import Fit, LogisticModel, Rows, read_rows
from ..linear._files import replacing

tqdm = _checks.import_extra("tqdm", "examples").tqdm

MODEL_NAME = "model.npz"


def train(options: Namespace) -> None:
    """Fit, report and save."""
    from ..integrations.tensorboard import TensorBoardMonitor

    tensorboard = _checks.import_extra("torch.utils.tensorboard", "examples")
    figures = _checks.import_extra("matplotlib.figure", "examples")
    rows = read_rows(options.file)
    settings = {name: getattr(options, name) for name in ("l2", "epochs", "batch_size", "seed")}
    fit, sets = Fit(rows, **settings), {"train": rows}
    if options.test:
        sets["test"] = read_rows(options.test, like=rows)
    out = _make_folder(options)
    print(f"{_describe(rows, fit)}; {fit.steps:,} steps of {fit.batch_size:,} rows", flush=True)
    losses: dict[str, dict[int, float]] = {name: {} for name in sets}
    with tensorboard.SummaryWriter(out, purge_step=0) as writer:
        TensorBoardMonitor(fit.optimizer, writer, batch_size=fit.batch_size)
        for step in chain([0], _with_progress(fit)):
            model = fit.model()
            for name, own in sets.items():
                losses[name][step] = model.loss(own)
                writer.add_scalar(f"loss/{name}", losses[name][step], step)
    model.save(out / MODEL_NAME)
    for name, own in sets.items():
        print(f"{name} accuracy: {model.accuracy(own):.1%}")
        print(f"{name} loss: {losses[name][fit.steps]:.4g}")
        _note_unknown_labels(model, own)
    if not options.l2 and fit.is_separable():
        print(
            "The training data is separable: some weights classify every row rightly, so the "
            "training accuracy says little. Against overfitting, set --l2, such as "
            f"--l2 {10 / len(rows):.1g}, and compare with --test."
        )
    figure = figures.Figure(layout="constrained")
    axes = figure.subplots()
    for (name, curve), style in zip(losses.items(), ("-", "--"), strict=False):
        axes.plot(list(curve), list(curve.values()), style, label=name)
    axes.set(xlabel="step", ylabel="mean loss", ylim=(0, None))
    axes.legend()
    figure.savefig(out / "loss.png")
    print(f"Model: {out / MODEL_NAME}\nPlot: {out / 'loss.png'}\nLogs: tensorboard --logdir {out}")


def predict(options: Namespace) -> None:
    """Write a line for each row."""
    path = options.model / MODEL_NAME if options.model.is_dir() else options.model
    if (
        options.out
        and options.out.exists()
        and any(map(options.out.samefile, (path, options.file)))
    ):
        raise ValueError(f"--out {options.out} would overwrite an input")
    model, rows = LogisticModel.load(path), read_rows(options.file, needs_labels=False)
    if options.probabilities:
        table = model.probabilities(rows).tolist()
        lines = [" ".join(model.labels), *(" ".join(f"{it:.6g}" for it in row) for row in table)]
    else:
        lines = model.predict(rows)
    text = "\n".join(lines) + "\n"
    if options.out:
        with replacing(options.out) as file:
            file.write(text.encode())
    else:
        sys.stdout.write(text)
    if not model.unknown_labels(rows):
        print(f"accuracy: {model.accuracy(rows):.1%}", file=sys.stderr)


def diagnose(options: Namespace) -> None:
    """Fit, and describe how far single rows' gradients lie from their mean."""
    _checks.import_extra("matplotlib.figure", "examples")
    rows = read_rows(options.file)
    fit, out = Fit(rows), _make_folder(options)
    print(f"{_describe(rows, fit)}; measured at the fitted model", flush=True)
    for _ in _with_progress(fit):
        pass
    report = summarize_noise(fit.model().noise_norms(rows))
    report.plot(out / "noise.png")
    # The advice of the report's own text is for Python code.
    advice = "Give more rows." if report.verdict.startswith("too few") else None
    print(report.summary(advice), f"Plot: {out / 'noise.png'}", sep="\n")


def _make_folder(options: Namespace) -> Path:
    out = options.out or Path("runs", options.file.name)
    out.mkdir(parents=True, exist_ok=True)
    return out


def _describe(rows: Rows, fit: Fit) -> str:
    return f"{len(rows):,} rows, {len(rows.indices):,} features in use, {len(fit.labels)} classes"


def _with_progress(fit: Fit) -> Any:
    with tqdm(total=fit.steps, desc="training", unit="step", leave=False) as bar:
        for step in fit.run():
            bar.update(step - bar.n)
            yield step


def _note_unknown_labels(model: LogisticModel, rows: Rows) -> None:
    if unknown := model.unknown_labels(rows):
        print(
            f"{rows.path} has labels that the training file lacks ({', '.join(unknown[:5])}). "
            "Their rows count as wrong, and are left out of the loss."
        )
