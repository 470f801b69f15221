"""Running many small jobs in parallel, keeping each result so that a run can resume."""

import argparse
import hashlib
import json
import multiprocessing
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import cache
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from clipopt.datasets import DownloadError, LibsvmError, fetch_libsvm
from clipopt.problems import LogisticRegression


def make_parser(
    description: str | None, name: str, parts: Sequence[str]
) -> argparse.ArgumentParser:
    """Return the options that the resumable benchmarks share."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}", description=description)
    parser.add_argument("--quick", action="store_true", help="short runs, in a few minutes")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--data", help="a folder of the LIBSVM files; default: download them")
    parser.add_argument(
        "--out", type=Path, default=Path("runs", "benchmarks"), help="results go here"
    )
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    return parser


class Runner:
    """Calls functions in worker processes, unless their results are on disk."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.out: Path = options.out / "quick" if options.quick else options.out
        (self.out / "jobs").mkdir(parents=True, exist_ok=True)
        # The workers inherit these.
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
        if options.data:
            os.environ["CLIPOPT_DATA"] = options.data
        context = multiprocessing.get_context("spawn")
        self._pool = ProcessPoolExecutor(options.workers, mp_context=context)

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        self._pool.shutdown(wait=error is None, cancel_futures=True)
        if isinstance(error, KeyboardInterrupt):
            sys.exit("interrupted; the same command resumes")
        if isinstance(error, DownloadError | LibsvmError):
            sys.exit(f"error: {error}")

    def map(
        self, title: str, function: Callable[..., Any], jobs: Iterable[tuple]
    ) -> dict[tuple, Any]:
        """Return each job's ``function(*job)``. Arguments and results must suit JSON."""
        paths = {job: self._path(function, job) for job in jobs}
        missing = [job for job, path in paths.items() if not path.exists()]
        futures = [self._pool.submit(_run, function, job, paths[job]) for job in missing]
        done = len(paths) - len(missing)
        for future in tqdm(
            as_completed(futures), title, len(paths), initial=done, disable=not missing or None
        ):
            future.result()
        return {job: json.loads(path.read_text())["result"] for job, path in paths.items()}

    def publish(self, name: str, tables: str) -> None:
        """Print some tables, and keep them beside the figures."""
        path = self.out / f"{name}.md"
        path.write_text(tables, encoding="utf-8")
        print(f"{path}\n\n{tables}", flush=True)

    def _path(self, function: Callable[..., Any], job: tuple) -> Path:
        digest = hashlib.sha256(json.dumps(job).encode()).hexdigest()[:16]
        return self.out / "jobs" / f"{function.__name__}-{digest}.json"


def _run(function: Callable[..., Any], job: tuple, path: Path) -> None:
    partial = path.with_suffix(f".{os.getpid()}")
    partial.write_text(json.dumps({"job": job, "result": function(*job)}))
    partial.replace(path)


@cache
def logistic_problem(name: str) -> LogisticRegression:
    """Return one of the paper's five problems."""
    return LogisticRegression(*fetch_libsvm(name, dtype=torch.float64))


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return a table as the docs have them."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def short(value: float) -> str:
    """Return a number to two digits, as 1.2e-3."""
    return f"{value:.1e}".replace("e-0", "e-").replace("e+0", "e")
