"""One step from measuring to moving, on either backend. This is what ``torch.compile`` traces."""

import math
from functools import reduce
from typing import Any, NamedTuple

from .._formulas import automatic
from .._formulas.arithmetic import Arithmetic, Scalar
from .._formulas.automatic import Levels
from .._formulas.records import Clip, History, Progress, Settings, Sizes, Update
from .._formulas.stages import Stages, level_ratio
from .backends import Backend, Method

_UNTRACKED = Levels(math.inf, math.inf, History())


class Job(NamedTuple):
    """All that a step reads. ``groups`` includes those with no gradient on this rank."""

    method: Method
    backend: Backend
    groups: list[Settings]
    stages: Stages | None
    surveys: bool
    moving: Scalar
    progress: Progress
    history: History | None  # of the whole model
    own_histories: list[list[History] | None]  # of each batch's tensors
    missed: dict[int, list[Scalar]]  # steps that they rested, for the batches where any did


class Outcome(NamedTuple):
    """What a step leaves to be stored."""

    applied: Scalar
    progress: Progress
    history: History | None
    own_histories: list[list[History] | None]
    updates: list[list[Update]]


def keeps_history(settings: Settings) -> bool:
    """Say whether a group needs to know the typical size of its gradients."""
    return settings.auto or settings.precondition


def advance(job: Job) -> Outcome:
    """Measure the gradients, decide how to clip them, and move unless one is not finite."""
    ops = job.backend.arithmetic()
    survey = job.surveys and automatic.is_survey_due(job.progress.stage_steps)
    sizes, total = job.backend.measure(survey)
    applied = ops.isfinite(total.squares) & job.moving
    shared = _observe_model(ops, job, total, survey)
    k = ops.real(job.progress.stage_steps)
    clips: list[Clip] = []
    updates: list[list[Update]] = []
    own_histories = []
    for batch, rows, old in zip(job.backend.batches, sizes, job.own_histories):  # noqa: B905
        settings = _for_stage(ops, job, batch.settings)
        if settings.mode != "tensor":
            rows, levels = [total], [shared]
        elif old is None:
            levels = [_UNTRACKED] * len(rows)
        else:
            levels = _observe_tensors(ops, settings, old, rows, survey)
            old = [ops.choose(applied, new.history, old[i]) for i, new in enumerate(levels)]
        own_histories.append(old)
        updates.append([])
        for index, row in enumerate(rows if batch.grads else ()):
            clip, update = job.method.coefficients(ops, settings, k, row, levels[index])
            clips.append(clip)
            updates[-1].append(update)
    for index, missed in job.missed.items():
        updates[index] = _catch_up(ops, job.method, k, updates[index], missed)
    job.backend.update(job.method, updates, applied)
    history = None if job.history is None else ops.choose(applied, shared.history, job.history)
    return Outcome(
        applied, _count(ops, job, total, clips, applied), history, own_histories, updates
    )


def _catch_up(
    ops: Arithmetic, method: Method, k: Scalar, updates: list[Update], missed: list[Scalar]
) -> list[Update]:
    """Give each tensor's new point the share of the result that its missed steps would have had."""
    if not updates or method.weight is None:
        return updates
    at = Update._fields.index("weight")
    own = [tuple(update) for update in updates] * (len(missed) // len(updates))
    weights = [method.weight(k, ops.minimum(steps, k)) for steps in missed]
    return [Update._make((*it[:at], weights[i], *it[at + 1 :])) for i, it in enumerate(own)]


def _for_stage(ops: Arithmetic, job: Job, settings: Settings) -> Settings:
    if job.stages is None:
        return settings
    ratio = level_ratio(ops, job.stages, settings.clip_decay, job.progress.stage)
    others: Any = tuple(settings)[2:]
    return Settings(settings.lr, settings.clip * ratio, *others)


def _observe_model(ops: Arithmetic, job: Job, total: Sizes, survey: Scalar) -> Levels:
    if job.history is None:
        return _UNTRACKED
    first_level, peaks = job.groups[0].first_level, False
    for index, settings in enumerate(job.groups):
        first_level = ops.minimum(first_level, settings.first_level) if index else first_level
        peaks = peaks or settings.mode == "value"
    return automatic.observe(ops, job.history, total, first_level, peaks, survey)


def _observe_tensors(
    ops: Arithmetic, settings: Settings, histories: list[History], rows: list[Sizes], survey: Scalar
) -> list[Levels]:
    return [
        automatic.observe(ops, history, rows[i], settings.first_level, False, survey)
        for i, history in enumerate(histories)
    ]


def _count(ops: Arithmetic, job: Job, total: Sizes, clips: list[Clip], applied: Scalar) -> Progress:
    old = job.progress
    level, clipped = old.clip_level, applied ^ applied
    if clips:
        level = reduce(ops.minimum, [ops.least(clip.level) for clip in clips])
    for clip in clips:
        clipped = clipped | ops.any(clip.active)
    skipped = job.moving ^ applied
    return Progress(
        old.steps + applied,
        old.clipped_steps + (clipped & applied),
        old.skipped_steps + skipped,
        old.stage,
        old.stage_steps + applied,
        ops.where(applied, total.peak * ops.sqrt(total.squares), old.grad_norm),
        ops.where(applied, level, old.clip_level),
        ops.where(applied, clipped, old.clipped),
        skipped | (old.skipped & (applied ^ True)),
    )
