"""The matrix preconditioner beside the diagonal one, Muon and SOAP, for docs/benchmarks.md."""

import math
import time
from collections.abc import Sequence
from statistics import mean
from typing import Any
from unittest import mock

import torch

from benchmarks.convergence.contenders import MATRIX, MATRIX_PEERS, OURS, TUNED, run
from benchmarks.convergence.report import Results, score_of
from benchmarks.convergence.tasks import TASKS, language
from benchmarks.harness import Runner, markdown_table
from clipopt import AutoSSTM
from clipopt._matrix import whitening
from clipopt.problems import train

LANGUAGE_MODELS = ("llama", "gpt2", "lstm", "spikes", "convnet", "large-batch")
REPORTS = 20


def scores_table(results: Results) -> str:
    """Return each task's mean scores."""
    names, rows = (MATRIX, OURS, TUNED, *MATRIX_PEERS), []
    for task in sorted(results, key=lambda task: not TASKS[task].matrix_guess):
        present = {setting.contender for setting in results[task]}
        cells = [
            f"{score_of(results[task], name):.4g}" if name in present else "" for name in names
        ]
        rows.append([task + " (held out)" * TASKS[task].held_out, *cells])
    return markdown_table(["", *names], rows)


def time_to_target(
    task: str, lr: float, max_norm: float | None, seed: int, steps: int
) -> list[float]:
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


def time_to_target_table(
    runner: Runner, results: Results, lengths: dict[str, int], seeds: int
) -> str:
    """Return `time_to_target` on the language models, averaged over the seeds."""
    rows = []
    for task in filter(results.__contains__, LANGUAGE_MODELS):
        adamw = next(setting for setting in results[task] if setting.contender == TUNED)
        jobs = [(task, adamw.lr, adamw.max_norm, seed, lengths[task]) for seed in range(seeds)]
        shares = zip(*runner.map(task, time_to_target, jobs).values(), strict=True)
        rows.append([task, *(_mean_share(seeds) for seeds in shares)])
    return markdown_table(["to reach AdamW's final loss", "steps", "time"], rows)


def wide_score(has_blocks: bool, seed: int, steps: int) -> float:
    """Return the loss of a wide network, with its sides over 1,024 in blocks or left out."""
    longest_block = whitening._longest_block

    def left_out(length: int, other: int, numel: int) -> int:
        return longest_block(length, other, numel) if length <= whitening.MAX_BLOCK else 0

    torch.manual_seed(seed)
    instance = language.wide(seed)
    whitening.layout_of.cache_clear()
    with mock.patch.object(whitening, "_longest_block", longest_block if has_blocks else left_out):
        for _ in train(AutoSSTM(instance.params, precondition="matrix"), instance.backward, steps):
            pass
    whitening.layout_of.cache_clear()
    return instance.score()


def wide_report(runner: Runner, quick: bool) -> str:
    """Return `wide_score` on each seed."""
    rows = []
    for name, has_blocks in ("in blocks", True), ("left out", False):
        jobs = [(has_blocks, seed, 2 if quick else 300) for seed in range(1 if quick else 3)]
        scores = runner.map("wide", wide_score, jobs).values()
        rows.append([name, f"{mean(scores):.4g}", ", ".join(f"{score:.4g}" for score in scores)])
    return markdown_table(["sides over 1,024", "loss", "each seed"], rows)
