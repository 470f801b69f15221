"""The command line. It is checked before anything slow is imported."""

import argparse
import math
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from .. import __version__


class Parser(argparse.ArgumentParser):
    """An argument parser that reports a mistake in one line."""

    def error(self, message: str) -> NoReturn:
        """Leave out the usage."""
        self.exit(2, f"error: {message} (see --help)\n")


def run_command(action: Callable[[], None]) -> None:
    """Call a function, and exit with one line if it meets bad input or is interrupted."""
    try:
        action()
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ImportError, OSError, ValueError) as error:
        # The rest of a LibsvmError is advice for Python code.
        sys.exit(f"error: {getattr(error, 'cause', error)}")
    except (MemoryError, RuntimeError) as error:
        # On a CPU, torch reports it as a plain RuntimeError.
        if isinstance(error, RuntimeError) and "DefaultCPUAllocator" not in str(error):
            raise
        sys.exit("error: out of memory; use fewer rows or features, or a larger machine")
    except KeyboardInterrupt:
        sys.exit("interrupted")


FILE_HELP = "rows of 'label index:value ...' (the LIBSVM format), compressed or not; - for stdin"
OUT_HELP = "the folder to write to; default: runs/ and the file's name"
MODEL_FIRST = "the model comes first: clipopt predict MODEL FILE"
STANDARD_INPUT = Path("-")
LIBLINEAR_HINTS = {
    "-c": "for LIBLINEAR's -c C, give train --l2 with the value of 1/(C*rows)",
    "-v": "there is no cross-validation; give train --test with held-out rows",
    "-s": "there is one solver, for L2-regularised logistic regression, as LIBLINEAR's -s 0",
    "-w": "there are no class weights; repeat a class's rows to weight it",
    "-b": "for probabilities, use predict --probabilities",
    "-B": "an intercept is always fitted",
}


def read_options(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Return the checked options, or exit with one line."""
    parser = _parser()
    options, extra = parser.parse_known_args(arguments)
    if unknown := [word for word in extra if word.startswith("-")]:
        hint = LIBLINEAR_HINTS.get(unknown[0][:2])
        parser.error(f"there is no option {unknown[0]}" + (f": {hint}" if hint else ""))
    if extra:  # LIBLINEAR takes its output as a last argument
        test = "; to name a test file, --test" if options.action == "train" else ""
        parser.error(f"unexpected argument {extra[0]!r}; to name the output, use --out{test}")
    # Only now, or an unknown option's value would be reported as a missing file.
    try:
        if options.action == "predict":
            options.model = _existing(options.model)
        options.file = _file(options.file)
    except argparse.ArgumentTypeError as error:
        parser.error(str(error))
    if options.action == "predict" and options.file.suffix == ".npz":
        parser.error(MODEL_FIRST)
    return options


def _parser() -> Parser:
    parser = Parser(prog="clipopt", description="Logistic regression on a LIBSVM file.")
    parser.add_argument("--version", action="version", version=f"clipopt {__version__}")
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")

    def action(name: str, summary: str) -> Callable[..., argparse.Action]:
        return actions.add_parser(name, help=summary, description=summary).add_argument

    add = action("train", "fit a classifier, and save it with a plot and TensorBoard logs")
    add("file", metavar="FILE", help=FILE_HELP)
    add("--test", type=_file, metavar="FILE", help="other rows, on which to measure accuracy")
    add(
        "--l2",
        type=_number(float, "a number of at least 0", 0),
        help="the penalty on large weights, against overfitting; by default 1/rows, but less for "
        "a feature that varies by less than 0.1",
    )
    add(
        "--epochs",
        type=_number(float, "a number above 0", math.ulp(0)),
        help="passes over the rows; default: chosen from the file's size",
    )
    add(
        "--batch-size",
        type=_number(int, "a whole number of at least 1", 1),
        help="rows in each step; default: chosen from the file's size",
    )
    add(
        "--seed",
        type=_number(int, "a whole number of at least 0", 0),
        default=0,
        help="for the order of the rows; default: 0",
    )
    add("--out", type=_folder, metavar="FOLDER", help=OUT_HELP)

    add = action("predict", "print the label of each row of a file")
    add("model", metavar="MODEL", help="the model that train saved, or its folder")
    add("file", metavar="FILE", help=f"{FILE_HELP}; the labels may be left out")
    add("--probabilities", action="store_true", help="print each class's, under a line of labels")
    add("--out", type=Path, metavar="FILE", help="write to this file")

    add = action("diagnose", "say whether the file's gradient noise is heavy-tailed, and draw it")
    add("file", metavar="FILE", help=FILE_HELP)
    add("--out", type=_folder, metavar="FOLDER", help=OUT_HELP)
    return parser


def _existing(text: str) -> Path:
    path = Path(text).expanduser()
    if not path.exists():
        raise argparse.ArgumentTypeError(f"there is no file {text!r}")
    return path.absolute() if path == STANDARD_INPUT else path


def _file(text: str) -> Path:
    if text == "-":
        return STANDARD_INPUT
    if _existing(text).is_dir():
        hint = f"; {MODEL_FIRST}" if (_existing(text) / "model.npz").exists() else ""
        raise argparse.ArgumentTypeError(f"{text!r} is a folder, not a file{hint}")
    return _existing(text)


def _folder(text: str) -> Path:
    path = Path(text).expanduser()
    if path.exists() and not path.is_dir():
        raise argparse.ArgumentTypeError(f"{text!r} is a file, not a folder")
    return path


def _number(kind: Callable[[str], float], allowed: str, least: float) -> Callable[[str], float]:
    def read(text: str) -> float:
        try:
            if least <= kind(text) < math.inf:
                return kind(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {allowed}, got {text!r}")

    return read
