"""What removing each of AutoSSTM's mechanisms costs, for docs/benchmarks.md."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from statistics import mean
from typing import Any, NamedTuple
from unittest import mock

import torch

from benchmarks.convergence.contenders import MATRIX, OURS, run_once
from benchmarks.convergence.probes import PROBES
from benchmarks.convergence.tasks import TASKS
from benchmarks.harness import Runner, markdown_table
from clipopt._controllers import consensus, travel
from clipopt._formulas import auto_threshold
from clipopt._matrix import rule as whitened
from clipopt._rules import auto_sstm
from clipopt._step.tracing import trace


class Removal(NamedTuple):
    """A replacement that turns a mechanism off, and the problems that the mechanism is for."""

    owner: Any
    name: str
    replacement: Any
    problems: tuple[str, ...]
    contender: str = OURS


def _unpooled(rate: Callable[..., Any]) -> Callable[..., Any]:
    def alone(self: Any, ops: Any, state: Any, seen: Any, *rest: Any) -> Any:
        unit = replace(
            seen.unit, consensus=seen.unit.consensus._replace(mean_log_ratio=state.log_ratio)
        )
        return rate(self, ops, state, replace(seen, unit=unit), *rest)

    return alone


Travel = travel.TravelController
REMOVALS = {
    "the rising momentum": Removal(consensus, "MOMENTUM_RATE", 0.0, ("pde", "field")),
    "the harder bounce that a high momentum needs": Removal(
        consensus, "COSINE_PER_LOG_SCALE", 0.0, ("sac", "field")
    ),
    "the rise": Removal(travel, "RISE", 0.0, ("field", "regression")),
    "the fall": Removal(travel, "_fall", lambda *_: 0.0, ("huge start", "toy-weibull")),
    "the limit on the rate": Removal(travel, "MAX_RATE", 1e3, ("multiplier", "regression")),
    "its growth with the size": Removal(
        travel, "_rate_limit", lambda *_: travel.MAX_RATE, ("huge start", "regression")
    ),
    "the limit on ρ": Removal(travel, "_ratio_of_straight_line", lambda _: 1e30, ("pause",)),
    "the model's ρ": Removal(Travel, "rate", _unpooled(Travel.rate), ("lstm", "spiral")),
    "the falling target": Removal(consensus, "LEAST_TARGET", 1.05, ("spiral", "field")),
    "its further fall as the momentum rises": Removal(
        consensus, "_least_target", lambda *_: consensus.LEAST_TARGET, ("surrogate", "spiral")
    ),
    "the pull": Removal(travel, "_pull", lambda *_: 0.0, ("spiral", "vit")),
    "the pull downwards": Removal(travel, "PULL_DOWN_FROM", math.inf, ("lstm",)),
    "the gradients' level": Removal(Travel, "margin", lambda *_: 1.0, ("few samples", "policy")),
    "its exemption in the first 30 updates": Removal(travel, "FIRST_UPDATES", 0.0, ("gpt2",)),
    "the fading": Removal(travel, "FADING_POWER", 0.0, ("few samples", "policy")),
    "the least first step": Removal(travel, "LEAST_FIRST_STEP", 0.0, ("tiny start",)),
    "sparse tensors' own rule": Removal(auto_sstm, "SPARSE_BELOW", 0.0, ("rare rows", "zipf")),
    "their extra fall": Removal(travel, "SPARSE_FALL", 0.0, ("ratings",)),
    "whitened tensors' fixed target": Removal(
        whitened.WhitenedTravel, "target", Travel.target, ("regression",), MATRIX
    ),
    "trained matrices' margin": Removal(
        whitened, "TRAINED_MARGIN", 1.0, ("fine-tuning", "pretrained-resnet"), MATRIX
    ),
    "random matrices' higher start": Removal(
        whitened, "HEAD_START", 1.0, ("resnet", "large-batch"), MATRIX
    ),
    "their slower rise": Removal(
        whitened.WhitenedTravel, "ceiling", Travel.ceiling, ("lstm", "large-batch"), MATRIX
    ),
    "forgetting after travel": Removal(
        consensus, "STALE_RATIO", math.inf, ("small move", "relabelled")
    ),
    "forgetting after clipping": Removal(
        auto_sstm, "NEW_DATA_DROPPED", 0.0, ("large move", "relabelled")
    ),
    "its limit at a high momentum": Removal(
        auto_sstm, "_least_window", lambda _: 0.0, ("bad batches", "surrogate")
    ),
    "the floor": Removal(travel, "FLOOR_UPDATES", 0.0, ("ctc", "spiral")),
    "the widening": Removal(auto_threshold, "WIDENING", 1.0, ("skewed mean",)),
    "the rare norm": Removal(auto_threshold, "RARE_FROM", math.inf, ("grpo", "rare class")),
    "the tighter threshold at the start": Removal(
        auto_sstm.AutoSSTM, "threshold", auto_threshold.AutoThreshold(), ("regression", "pde")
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
