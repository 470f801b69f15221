"""Running a setting on several seeds, and the search for a peer's best one."""

from collections.abc import Iterable
from statistics import mean
from typing import NamedTuple

from benchmarks.convergence.contenders import TUNED, run_once
from benchmarks.convergence.tasks import TASKS
from benchmarks.harness import Runner

GRID = [float(f"{digit}e{power}") for power in range(-9, 3) for digit in (1, 3)]
MAX_NORM = 1.0


class Setting(NamedTuple):
    """A contender, with the values that can be tuned. ``None`` is the default, or no clipping."""

    contender: str
    lr: float | None = None
    max_norm: float | None = None


Scores = dict[Setting, list[float]]


def run_settings(
    runner: Runner, task: str, settings: Iterable[Setting], steps: int, seeds: int
) -> Scores:
    """Return each setting's score on each seed."""
    jobs = {
        setting: [(task, *setting, seed, steps) for seed in range(seeds)] for setting in settings
    }
    found = runner.map(task, run_once, [job for of_setting in jobs.values() for job in of_setting])
    return {setting: [found[job] for job in of_setting] for setting, of_setting in jobs.items()}


def tune(runner: Runner, task: str, contender: str, steps: int, seeds: int) -> Scores:
    """Search on one seed, run the best two settings on all, and return the better."""
    tried: Scores = {}
    guess = TASKS[task].adam_guess if contender == TUNED else TASKS[task].matrix_guess
    best = Setting(contender, guess, MAX_NORM)
    while untried := [setting for setting in _neighbours(best) if setting not in tried]:
        tried |= run_settings(runner, task, untried, steps, 1)
        best = _ranked(tried)[0]
    finalists = run_settings(runner, task, _ranked(tried)[:2], steps, seeds)
    best = _ranked(finalists)[0]
    return {best: finalists[best]}


def _ranked(scores: Scores) -> list[Setting]:
    return sorted(scores, key=lambda setting: (mean(scores[setting]), setting.lr))


def _neighbours(setting: Setting) -> list[Setting]:
    """Return the setting, the rates on either side, and the other choice of clipping."""
    index = GRID.index(setting.lr or 0.0)
    rates = [setting._replace(lr=lr) for lr in GRID[max(index - 1, 0) : index + 2]]
    return [*rates, setting._replace(max_norm=None if setting.max_norm else MAX_NORM)]
