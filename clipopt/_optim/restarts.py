"""Restarting, for both methods, on schedule or by hand."""

import warnings
from typing import Any

import torch
from torch import Tensor

from .._formulas.arithmetic import Scalar
from .._formulas.records import History
from .._formulas.stages import OPEN_ENDED_FLOOR, Stages
from .._kernels.device_scalars import place_vector
from .._kernels.restarting import Restart, restart_if, restart_now
from .backends import to_number
from .engine import EMPTY_HISTORY, Engine, has_own_history, is_readable_at_once
from .options import Group
from .parcels import Parcel, State

NEGLIGIBLE_RATIO = 1e-12


def stages_of(group: Group) -> Stages | None:
    """Return the schedule of restarts, if the optimizer has one."""
    return Stages(group["restart_every"], group["stages"]) if group.get("restart_every") else None


@torch.no_grad()
def begin_stage(
    rule: Restart, groups: list[Group], parcels: list[Parcel], due: Scalar, engine: Engine
) -> None:
    """Start again from the result if ``due``, which is ``True`` or a flag on the device."""
    record = groups[0]["progress"]
    for parcel in parcels:
        if isinstance(due, Tensor):
            restart_if(due, rule, parcel.batch)
        else:
            restart_now(rule, parcel.batch)
        if has_own_history(parcel):
            _forget(parcel.states, due, record["grad_norm"])
    _forget([record], due, record["grad_norm"])
    record["stage"] = record["stage"] + due
    record["stage_steps"] = record["stage_steps"] * (due ^ True)
    if is_readable_at_once(record["stage"]):
        warn_of_floor(groups, to_number(record["stage"]), engine)


def _forget(records: list[State], due: Scalar, like: Any) -> None:
    if not isinstance(due, Tensor):
        for record in records:
            record.update(EMPTY_HISTORY)
        return
    for name in History._fields:
        kept = place_vector([record[name] for record in records], like).masked_fill(due, 0.0)
        for record, value in zip(records, kept.unbind(), strict=True):
            record[name] = value


def warn_of_floor(groups: list[Group], stage: int, engine: Engine) -> None:
    """Say so once the level of an open-ended run has stopped falling."""
    if stage and any(
        group.get("stages", 1) is None and _decay_at(group, stage) < OPEN_ENDED_FLOOR * 0.999
        for group in groups
    ):
        engine.warn_once(
            "the clip level has decayed to 1/1024 of its first value and will stay there; set "
            "stages= to choose the number of stages, or clip_decay=1 to keep the level"
        )


def warn_of_vanishing_level(groups: list[Group]) -> None:
    """Say so at once if the stages that were asked for leave no level to speak of."""
    ratio = min(_decay_at(group, (group.get("stages") or 1) - 1) for group in groups)
    if ratio < NEGLIGIBLE_RATIO:
        message = f"the last stage's clip level is {ratio:.0e} of the first; raise clip_decay"
        warnings.warn(message, RuntimeWarning, stacklevel=4)


def _decay_at(group: Group, stage: int) -> float:
    is_fixed = group["clip"] is not None and not isinstance(group["clip"], str)
    return group.get("clip_decay", 1.0) ** stage if is_fixed else 1.0
