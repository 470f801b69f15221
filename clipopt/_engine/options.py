"""The options that every parameter group has: what is valid, and how a step reads them."""

import math
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from .. import _checks
from .._backends.host import can_read
from .._methods.arithmetic import Scalar
from .._methods.rule import Check, Group, Rule, Settings
from .._methods.sgd import SGD
from .._methods.sstm import SSTM
from .._methods.stages import Stages

ClipLevel = float | Tensor | Literal["auto"] | None
ClipMode = Literal["global", "tensor", "value"]
NonFinite = Literal["skip", "raise"]
BackendName = Literal["auto", "torch", "fused", "triton"]

MODES = get_args(ClipMode)
UNKNOWN_PEAK = 1.0  # few schedules for SGD go higher
WHOLE_OPTIMIZER = ("nonfinite", "backend", "restart_every", "stages")


def _number_or_tensor(check: Check, name: str, value: object) -> Any:
    if not isinstance(value, Tensor):
        return check(name, value)
    _checks.require(value.numel() == 1, name, value, "a number, or a tensor that holds one")
    if not value.is_meta:
        check(name, value.item())
    return value


def is_fixed(clip: object) -> bool:
    """Say whether a threshold is a number or a tensor, and not ``"auto"`` or ``None``."""
    return clip is not None and not isinstance(clip, str)


def check_clip(name: str, value: Any) -> Any:
    """Return a valid clipping threshold."""
    if value is None or (isinstance(value, str) and value == "auto"):
        return value
    is_positive = _checks.is_real(value) and value > 0
    _checks.require(is_positive, name, value, 'a number > 0, "auto" or None')
    return float(value)


COMMON_CHECKS: dict[str, Check] = {
    "lr": partial(_number_or_tensor, _checks.nonnegative),
    "clip": partial(_number_or_tensor, check_clip),
    "clip_mode": partial(_checks.one_of, choices=MODES),
    "nonfinite": partial(_checks.one_of, choices=get_args(NonFinite)),
    "backend": partial(_checks.one_of, choices=get_args(BackendName)),
    "restart_every": _checks.integer,
    "stages": lambda name, value: None if value is None else _checks.integer(name, value),
    "clip_decay": _checks.fraction,
}
_EVERY_OPTION = {*COMMON_CHECKS, *SGD.options, *SSTM.options, "max_step_size", "pretrained"}


def constructor_options(rule: Rule, given: Mapping[str, Any]) -> Group:
    """Return the options among a constructor's ``locals()``."""
    return {name: given[name] for name in {**COMMON_CHECKS, **rule.options} if name in given}


def check_options(rule: Rule, group: Mapping[str, Any], names: Collection[str]) -> Group:
    """Return the named options as plain Python values, or raise for the first bad one."""
    checks = {**COMMON_CHECKS, **rule.options}
    checked = {name: checks[name](name, group[name]) for name in names if name in checks}
    if checked.get("nesterov") and "momentum" in checked:
        momentum = checked["momentum"]
        _checks.require(momentum > 0, "momentum", momentum, "in (0, 1) when nesterov=True")
    return checked


def check_shared(options: Group, first: Mapping[str, Any]) -> None:
    """Refuse a group that disagrees with the first on an option of the whole optimizer."""
    for name in WHOLE_OPTIMIZER:
        if name in options:
            allowed = f"the same in every group ({first[name]!r})"
            _checks.require(options[name] == first[name], name, options[name], allowed)


def check_known(group: Group, defaults: Group, owner: str) -> None:
    """Refuse an option that belongs to another of the optimizers, unless it is switched off."""
    for name in sorted((_EVERY_OPTION & group.keys()) - defaults.keys()):
        _checks.require(not group[name], name, group[name], f"left out, since {owner} has none")


def read_scalar(group: Mapping[str, Any], name: str) -> Scalar:
    """Return a number that a scheduler or a user may have changed, with no host sync."""
    value = group[name]
    if type(value) is float and 0.0 < value < math.inf:
        return value
    if isinstance(value, Tensor):
        if not value.is_cpu:
            return value.reshape(())
        value = value.reshape(()).tolist()
    return COMMON_CHECKS[name](name, value)


def read_stages(group: Group) -> Stages | None:
    """Return the schedule of restarts, if the optimizer has one."""
    return Stages(group["restart_every"], group["stages"]) if group.get("restart_every") else None


def read_settings(rule: Rule, group: Group, peak_lr: Scalar | None = None) -> Settings:
    """Return a group as a step wants it. ``peak_lr`` is the rate that a warm-up leads to."""
    lr, clip, mode = read_scalar(group, "lr"), group["clip"], group["clip_mode"]
    if mode not in MODES:
        COMMON_CHECKS["clip_mode"]("clip_mode", mode)
    auto = type(clip) is str and clip == "auto"
    first_threshold = math.inf
    if auto and rule.first_move < math.inf:
        # During a warm-up, momentum carries the first gradient on to the full rate.
        first_threshold = rule.first_move / ((lr if peak_lr is None else peak_lr) + 1e-30)
    return Settings(
        lr=lr,
        clip=math.inf if auto or clip is None else read_scalar(group, "clip"),
        first_threshold=first_threshold,
        lr_nonzero=lr > 0.0,
        auto=auto,
        mode=mode,
        auto_threshold=rule.auto_threshold(group),
        averages=rule.averaging.is_on(group),
        clip_decay=group.get("clip_decay", 1.0),
        options=rule.read_options(group),
        whitens=rule.whitens(group),
    )


def peak_lr(rule: Rule, group: Group, is_first_step: bool) -> Scalar | None:
    """Return the rate that a group's warm-up leads to, if the rule guards against it."""
    if rule.first_move == math.inf or not isinstance(group["clip"], str):
        return None
    peaks = [group[key] for key in ("initial_lr", "max_lr", "swa_lr") if key in group]
    if not peaks:
        return None
    # CyclicLR does not note its peak, to which momentum would carry the first gradient.
    if is_first_step and group["momentum"] and len(peaks) == 1 and can_read(group["lr"]):
        peaks += [UNKNOWN_PEAK] * (can_read(peaks[0]) and bool(peaks[0] == group["lr"]))
    highest = max((float(peak) for peak in peaks if can_read(peak)), default=0.0)
    on_device = [peak.reshape(()) for peak in peaks if not can_read(peak)]
    return torch.stack(on_device).amax().clamp(min=highest) if on_device else highest
