"""When a restarted method begins a stage, and at which threshold (Algorithms 3 and 4)."""

from typing import NamedTuple

from .arithmetic import Arithmetic, Scalar

OPEN_ENDED_FLOOR = 2.0**-10


class Stages(NamedTuple):
    """``total`` stages of ``length`` steps. The last goes on; ``None`` means no last stage."""

    length: int
    total: int | None


def threshold_ratio(ops: Arithmetic, stages: Stages, clip_decay: float, stage: Scalar) -> Scalar:
    """Return this stage's clipping threshold over the first stage's."""
    if stages.total is None:
        return ops.maximum(clip_decay ** ops.real(stage), OPEN_ENDED_FLOOR)
    return clip_decay ** ops.minimum(ops.real(stage), stages.total - 1.0)


def is_stage_over(stages: Stages, stage: Scalar, stage_steps: Scalar) -> Scalar:
    """Say whether the step just counted ends a stage that another follows."""
    over = stage_steps >= stages.length
    return over if stages.total is None else over & (stage < stages.total - 1)
