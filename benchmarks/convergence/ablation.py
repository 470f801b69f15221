"""What removing each of AutoSSTM's mechanisms costs, for docs/autosstm.md."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from statistics import mean
from typing import Any, NamedTuple
from unittest import mock

import torch

from benchmarks.convergence.contenders import MATRIX, OURS, run_once
from benchmarks.convergence.probes import PROBES
from benchmarks.convergence.tasks import TASKS
from benchmarks.harness import Runner, markdown_table
from clipopt._formulas import consensus, step_control
from clipopt._rules import auto_sstm


class Removal(NamedTuple):
    """A replacement that turns a mechanism off, and the problems that the mechanism is for."""

    owner: Any
    name: str
    replacement: Any
    problems: tuple[str, ...]
    contender: str = OURS


def _unpooled(next_step_size: Callable[..., Any]) -> Callable[..., Any]:
    def alone(ops: Any, step_size: Any, seen: Any, agreed: Any) -> Any:
        return next_step_size(ops, step_size, seen, agreed._replace(mean_log_ratio=seen.log_ratio))

    return alone


UNPOOLED = _unpooled(step_control.next_step_size)
REMOVALS = {
    "the rising momentum": Removal(consensus, "MOMENTUM_RATE", 0.0, ("pde", "field")),
    "the rise": Removal(step_control, "RISE", 0.0, ("field", "regression")),
    "the fall": Removal(step_control, "FALL", 0.0, ("huge start", "toy-weibull")),
    "the limit on the rate": Removal(step_control, "MAX_RATE", 1e3, ("multiplier", "regression")),
    "its growth with the size": Removal(
        step_control, "MAX_RATE_PER_LOG_SIZE", 0.0, ("tiny start", "regression")
    ),
    "the limit on ρ": Removal(step_control, "MAX_RATIO_PER_UPDATE", 1e9, ("gpt2",), MATRIX),
    "the model's ρ": Removal(step_control, "next_step_size", UNPOOLED, ("spiral", "policy")),
    "the falling target": Removal(consensus, "LEAST_TARGET", 1.05, ("spiral", "field")),
    "the pull": Removal(step_control, "_pull", lambda *_: 0.0, ("spiral", "vit")),
    "the pull downwards": Removal(step_control, "PULL_DOWN", 0.0, ("lstm",)),
    "the gradients' level": Removal(
        step_control, "GRADIENT_MEMORY", math.inf, ("few samples", "policy")
    ),
    "the fading": Removal(step_control, "FADING_POWER", 0.0, ("few samples", "policy")),
    "sparse tensors' own rule": Removal(step_control, "SPARSE_BELOW", 0.0, ("zipf", "ratings")),
    "their extra fall": Removal(step_control, "SPARSE_FALL", 0.0, ("ratings",)),
    "whitened tensors' margin": Removal(step_control, "WHITENED_MARGIN", 1.0, ("lora",), MATRIX),
    "forgetting after travel": Removal(
        consensus, "STALE_RATIO", math.inf, ("small move", "relabelled")
    ),
    "forgetting after clipping": Removal(
        auto_sstm, "NEW_DATA_KEPT", 1.0, ("large move", "relabelled")
    ),
    "the widening": Removal(auto_sstm.AutoSSTM, "widening_factor", 1.0, ("skewed mean",)),
}


def score_without(mechanism: str | None, problem: str, contender: str, seed: int) -> float:
    """Return the score on a task or a probe, with one mechanism removed, or with none."""
    removal = None if mechanism is None else REMOVALS[mechanism]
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
                jobs = [(without, problem, removal.contender, it) for it in range(3 - 2 * quick)]
                scores.append(mean(runner.map(mechanism, score_without, jobs).values()))
            name = problem + ", matrix" * (removal.contender == MATRIX)
            cells.append(f"{name}: {scores[0]:.4g} → {scores[1]:.4g}")
        rows.append([mechanism, "; ".join(cells)])
    return markdown_table(["without", "score"], rows)
