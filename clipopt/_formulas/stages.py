"""When a restarted method begins a stage, and at which level (Algorithms 3 and 4)."""

from typing import NamedTuple

from .arithmetic import Arithmetic, Scalar
from .records import Progress

OPEN_ENDED_FLOOR = 2.0**-10


class Stages(NamedTuple):
    """``total`` stages of ``length`` steps. The last goes on; ``None`` means no last stage."""

    length: int
    total: int | None


def level_ratio(ops: Arithmetic, stages: Stages, clip_decay: float, stage: Scalar) -> Scalar:
    """Return this stage's clip level over the first stage's."""
    if stages.total is None:
        return ops.maximum(clip_decay ** ops.real(stage), OPEN_ENDED_FLOOR)
    return clip_decay ** ops.minimum(ops.real(stage), stages.total - 1.0)


def is_stage_over(stages: Stages, progress: Progress) -> Scalar:
    """Say whether the step just counted ends a stage that another follows."""
    over = progress.stage_steps >= stages.length
    return over if stages.total is None else over & (progress.stage < stages.total - 1)
