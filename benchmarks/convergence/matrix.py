"""The matrix preconditioner beside the diagonal one, Muon and SOAP, for docs/matrix.md."""

import math
import time
from collections.abc import Sequence
from statistics import mean
from typing import Any

from benchmarks.convergence.contenders import MATRIX, MATRIX_PEERS, OURS, TUNED, run
from benchmarks.convergence.report import Results, score_of
from benchmarks.convergence.tasks import TASKS
from benchmarks.harness import Runner, markdown_table

LANGUAGE_MODELS = ("llama", "gpt2", "lstm", "spikes", "convnet")
REPORTS = 20


def scores_table(results: Results) -> str:
    """Return each task's mean scores."""
    names, rows = (MATRIX, OURS, TUNED, *MATRIX_PEERS), []
    for task in sorted(results, key=lambda it: not TASKS[it].matrix_guess):
        present = {setting.contender for setting in results[task]}
        cells = [f"{score_of(results[task], it):.4g}" if it in present else "" for it in names]
        rows.append([task + " (held out)" * TASKS[task].held_out, *cells])
    return markdown_table(["", *names], rows)


def race(task: str, lr: float, max_norm: float | None, seed: int, steps: int) -> list[float]:
    """Return the shares of AdamW's steps and time in which its final loss is reached."""
    TASKS[task].build(seed)  # imports and data, which neither should pay for
    _, seconds, target = _run_until(-math.inf, task, TUNED, lr, max_norm, seed, steps, 1)
    ours = _run_until(target, task, MATRIX, None, None, seed, steps, REPORTS)
    return [ours[0] / steps, ours[1] / seconds] if ours[2] <= target else [math.inf] * 2


def _run_until(target: float, *arguments: Any) -> tuple[int, float, float]:
    """Return the steps, the seconds of CPU without those of scoring, and the last score."""
    seconds, start = 0.0, time.process_time()
    for steps, score in run(*arguments):
        seconds += time.process_time() - start
        last = steps, seconds, score()
        if last[2] <= target:
            break
        start = time.process_time()
    return last


def _mean_share(shares: Sequence[float]) -> str:
    misses = shares.count(math.inf)
    return f"missed on {misses} of {len(shares)} seeds" if misses else f"{mean(shares):.2f}"


def races_table(runner: Runner, results: Results, lengths: dict[str, int], seeds: int) -> str:
    """Return `race` on the language models, averaged over the seeds."""
    rows = []
    for task in filter(results.__contains__, LANGUAGE_MODELS):
        adamw = next(it for it in results[task] if it.contender == TUNED)
        jobs = [(task, adamw.lr, adamw.max_norm, seed, lengths[task]) for seed in range(seeds)]
        shares = zip(*runner.map(task, race, jobs).values(), strict=True)
        rows.append([task, *(_mean_share(it) for it in shares)])
    return markdown_table(["to reach AdamW's final loss", "steps", "time"], rows)
