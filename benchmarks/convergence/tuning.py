"""The search for each contender's rate, which is the same for ours and for peers."""

import math
from statistics import median
from typing import NamedTuple

from benchmarks.convergence.contenders import CONTENDERS, clip_grad_norm, run_once
from benchmarks.convergence.tasks import TASKS
from benchmarks.harness import Runner

GRID = [float(f"{digit}e{power}") for power in range(-9, 3) for digit in (1, 3)]
DEFAULT_RATES = {"schedulefree AdamW": 0.0025, "prodigy, decay": 1.0}  # the rest have torch's 1e-3
DEFAULT_LEVEL = 1.0
OTHER_LEVELS = (0.1, 10.0, 100.0)


class Setting(NamedTuple):
    """A contender, with the values that can be tuned."""

    contender: str
    lr: float | None
    level: float = DEFAULT_LEVEL


class Row(NamedTuple):
    """A contender's scores over the seeds, with its defaults and with its best setting."""

    default: list[float]
    tuned: list[float] | None
    best: Setting


def evaluate(runner: Runner, task: str, steps: int, seeds: int) -> dict[str, Row]:
    """Tune on one seed; run the best two settings and the default on all; keep the best median."""

    def scores(settings: list[Setting], count: int) -> dict[Setting, list[float]]:
        jobs = [(task, *setting, seed, steps) for setting in settings for seed in range(count)]
        found = runner.map(task, run_once, jobs)
        return {it: [found[(task, *it, seed, steps)] for seed in range(count)] for it in settings}

    peers = TASKS[task].peers or CONTENDERS
    entered = {name: it for name, it in CONTENDERS.items() if name in peers or not it.guess}
    guesses = {name: it.guess(TASKS[task]) for name, it in entered.items() if it.guess}
    tried: dict[Setting, list[float]] = {}
    while settings := [it for pair in guesses.items() for it in _neighbours(tried, *pair)]:
        tried |= scores(settings, 1)
    finalists = [it for name in guesses for it in _ranked(tried, name)[:2]]
    defaults = [Setting(n, DEFAULT_RATES.get(n, 1e-3) if n in guesses else None) for n in entered]
    final = scores(defaults + finalists, seeds)
    rows = {}
    for default in defaults:
        best = _ranked(final, default.contender)[0]
        rows[best.contender] = Row(final[default], None if best.lr is None else final[best], best)
    return rows


def _ranked(scores: dict[Setting, list[float]], contender: str) -> list[Setting]:
    own = [setting for setting in scores if setting.contender == contender]
    return sorted(own, key=lambda setting: (median(scores[setting]), setting.lr))


def _neighbours(tried: dict[Setting, list[float]], contender: str, guess: float) -> list[Setting]:
    """Return the untried rates beside the best setting, and once there are none, the levels."""
    start = Setting(contender, min(GRID, key=lambda lr: abs(math.log(lr / guess))))
    best = (_ranked(tried, contender) or [start])[0]
    index = GRID.index(best.lr or guess)
    rates = [best._replace(lr=lr) for lr in GRID[max(index - 1, 0) : index + 2]]
    untried = [setting for setting in rates if setting not in tried]
    if (
        untried
        or CONTENDERS[contender].clipper is not clip_grad_norm
        or best.level != DEFAULT_LEVEL
    ):
        return untried
    return [it for it in (best._replace(level=level) for level in OTHER_LEVELS) if it not in tried]
