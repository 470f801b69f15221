"""What removing each of AutoSSTM's mechanisms costs, for docs/benchmarks.md."""

import math
from contextlib import nullcontext
from statistics import mean
from typing import Any, NamedTuple
from unittest import mock

import torch

from benchmarks.convergence.contenders import MATRIX, OURS, run_once
from benchmarks.convergence.probes import PROBES
from benchmarks.convergence.tasks import TASKS
from benchmarks.harness import Runner, markdown_table
from clipopt._engine.tracing import trace
from clipopt._matrix import rule as whitened
from clipopt._methods import auto_sstm, consensus, step_size, threshold


class Removal(NamedTuple):
    """A replacement that turns a mechanism off, and the problems that the mechanism is for."""

    owner: Any
    name: str
    replacement: Any
    problems: tuple[str, ...]
    contender: str = OURS


Travel = step_size.TravelController
REMOVALS = {
    "the rising momentum": Removal(consensus, "MOMENTUM_RATE", 0.0, ("surrogate", "field")),
    "its limit by the hardness of the bounce": Removal(
        consensus, "COSINE_PER_LOG_SCALE", 0.0, ("field",)
    ),
    "its limit by the fall of the gradients": Removal(consensus, "STEADY_SCALE", 0.0, ("dqn",)),
    "the drift": Removal(consensus, "DRIFT_COSINES", (2.0, 3.0), ("gan-at-once",)),
    "the rise": Removal(step_size, "RISE", 0.0, ("regression",)),
    "the fall": Removal(step_size, "_fall", lambda *_: 0.0, ("huge start",)),
    "the limit on the rate": Removal(step_size, "MAX_RATE", 1e3, ("multiplier",)),
    "the falling target": Removal(consensus, "LEAST_TARGET", 1.05, ("spiral",)),
    "the pull": Removal(step_size, "_pull", lambda *_: 0.0, ("spiral",)),
    "the margin": Removal(step_size, "_margin", lambda *_: 1.0, ("few samples",)),
    "the fading": Removal(step_size, "FADING_POWER", 0.0, ("few samples",)),
    "the floor": Removal(step_size, "FLOOR_UPDATES", 0.0, ("depthwise",)),
    "the ceiling of random matrices": Removal(
        step_size, "RANDOM_MOVE", 1e3, ("grpo", "gan-at-once")
    ),
    "the ceiling of biases": Removal(step_size, "OVER_MODEL", 1e9, ("gan-at-once",), MATRIX),
    "sparse tensors' own rule": Removal(auto_sstm, "SPARSE_BELOW", 0.0, ("rare rows",)),
    "forgetting after travel": Removal(consensus, "STALE_RATIO", math.inf, ("small move",)),
    "forgetting after large gradients": Removal(
        auto_sstm, "NEW_DATA_DROPPED", 0.0, ("relabelled",)
    ),
    "whitened tensors' fixed target": Removal(
        whitened.WhitenedTravel, "target", Travel.target, ("regression",), MATRIX
    ),
    "the threshold's widening": Removal(threshold, "WIDENING", 1.0, ("skewed mean",)),
    "its rare norm": Removal(threshold, "RARE_FROM", math.inf, ("grpo",)),
    "its tighter start": Removal(
        auto_sstm.AutoSSTM, "threshold", threshold.AutoThreshold(), ("regression",)
    ),
}


def score_without(mechanism: str | None, problem: str, contender: str, seed: int) -> float:
    """Return the score on a task or a probe, with one mechanism removed, or with none."""
    removal = None if mechanism is None else REMOVALS[mechanism]
    trace.cache_clear()  # it has the formulas as the last job ran them
    with nullcontext() if removal is None else mock.patch.object(*removal[:3]):
        if problem in TASKS:
            return run_once(problem, contender, None, None, seed, TASKS[problem].steps)
        torch.manual_seed(seed)
        return PROBES[problem]()


def report(runner: Runner, quick: bool) -> str:
    """Return each mechanism's problems, with their mean scores with it and without."""
    rows = []
    for mechanism, removal in REMOVALS.items():
        cells = []
        for problem in removal.problems[: 1 if quick else None]:
            scores = []
            for without in (None, mechanism):
                jobs = [
                    (without, problem, removal.contender, seed) for seed in range(3 - 2 * quick)
                ]
                scores.append(mean(runner.map(mechanism, score_without, jobs).values()))
            name = problem + ", matrix" * (removal.contender == MATRIX)
            cells.append(f"{name}: {scores[0]:.4g} → {scores[1]:.4g}")
        rows.append([mechanism, "; ".join(cells)])
    return markdown_table(["without", "score"], rows)
