"""The options of a parameter group: what is valid, and how a step reads them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

from torch import Tensor

from .. import _checks
from .._formulas.arithmetic import Scalar
from .._formulas.records import Settings

Group = dict[str, Any]
ClipLevel = float | Tensor | Literal["auto"] | None
ClipMode = Literal["global", "tensor", "value"]
NonFinite = Literal["skip", "raise"]
BackendName = Literal["auto", "torch", "fused"]

MODES = ("global", "tensor", "value")
WHOLE_OPTIMIZER = ("nonfinite", "backend", "restart_every", "stages")


def _number_or_tensor(check: Callable[[str, Any], Any], name: str, value: Any) -> Any:
    if not isinstance(value, Tensor):
        return check(name, value)
    _checks.require(value.numel() == 1, name, value, "a number, or a tensor that holds one")
    if not value.is_meta:
        check(name, value.item())
    return value


def check_clip(name: str, value: Any) -> Any:
    """Return a valid clip level."""
    if value is None or (isinstance(value, str) and value == "auto"):
        return value
    _checks.require(
        _checks.is_real(value) and value > 0, name, value, 'a number > 0, "auto" or None'
    )
    return float(value)


def _check_momentum(name: str, value: Any) -> float:
    _checks.require(_checks.is_real(value) and 0 <= value < 1, name, value, "a number in [0, 1)")
    return float(value)


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "lr": partial(_number_or_tensor, _checks.nonnegative),
    "clip": partial(_number_or_tensor, check_clip),
    "momentum": _check_momentum,
    "nesterov": _checks.flag,
    "average": _checks.flag,
    "precondition": _checks.flag,
    "weight_decay": _checks.nonnegative,
    "maximize": _checks.flag,
    "clip_mode": partial(_checks.one_of, choices=MODES),
    "nonfinite": partial(_checks.one_of, choices=("skip", "raise")),
    "backend": partial(_checks.one_of, choices=("auto", "torch", "fused")),
    "restart_every": _checks.integer,
    "stages": lambda name, value: None if value is None else _checks.integer(name, value),
    "clip_decay": _checks.fraction,
}


def check_options(options: Group, names: Any) -> Group:
    """Return the named options as plain Python values, or raise for the first bad one."""
    checked = {name: _CHECKS[name](name, options[name]) for name in names if name in _CHECKS}
    if checked.get("nesterov"):
        momentum = checked["momentum"]
        _checks.require(momentum > 0, "momentum", momentum, "in (0, 1) when nesterov=True")
    return checked


def check_shared(options: Group, first: Group) -> None:
    """Refuse a group that disagrees with the first on an option of the whole optimizer."""
    for name in WHOLE_OPTIMIZER:
        if name in options:
            allowed = f"the same in every group ({first[name]!r})"
            _checks.require(options[name] == first[name], name, options[name], allowed)


def check_known(group: Group, defaults: Group, owner: str) -> None:
    """Refuse an option that belongs to another of the optimizers, unless it is switched off."""
    for name in (_CHECKS.keys() & group.keys()) - defaults.keys():
        _checks.require(not group[name], name, group[name], f"left out, since {owner} has none")


def read_mode(group: Group) -> str:
    """Return the clip mode, which a user may have changed."""
    mode = group["clip_mode"]
    return mode if mode in MODES else _CHECKS["clip_mode"]("clip_mode", mode)


def read_scalar(group: Group, name: str) -> Scalar:
    """Return a number that a scheduler or a user may have changed, without waiting for a GPU."""
    value = group[name]
    if type(value) is float and 0.0 < value < math.inf:
        return value
    if isinstance(value, Tensor):
        if not value.is_cpu:
            return value.reshape(())
        value = value.reshape(()).tolist()
    return _CHECKS[name](name, value)


def read_level(group: Group) -> tuple[Scalar, bool]:
    """Return the fixed level, infinite if there is none, and whether the level is automatic."""
    clip = group["clip"]
    if clip is None or (clip.__class__ is str and clip == "auto"):
        return math.inf, clip is not None
    return read_scalar(group, "clip"), False


def read_settings(group: Group, first_move: float) -> Settings:
    """Return an optimizer's group as the formulas want it.

    ``first_move`` is how far a first gradient, which no history can vouch for, may move a step.
    """
    lr = read_scalar(group, "lr")
    clip, auto = read_level(group)
    first_level = math.inf
    if auto and first_move < math.inf:
        # During a warm-up, momentum carries this gradient on to the full rate.
        full_lr = group.get("initial_lr")
        first_level = first_move / ((full_lr if isinstance(full_lr, float) else lr) + 1e-30)
    weight_decay = float(group["weight_decay"])
    return Settings(
        lr,
        clip,
        weight_decay,
        float(group.get("momentum", 0.0)),
        first_level,
        auto,
        read_mode(group),
        weight_decay != 0.0,
        group["maximize"],
        group.get("nesterov", False),
        group.get("precondition", False),
        group.get("clip_decay", 1.0),
    )


def arguments(given: dict[str, Any]) -> Group:
    """Return the options among a constructor's ``locals()``."""
    return {name: given[name] for name in _CHECKS if name in given}
