"""The learning rate that a warm-up leads to, which sets the first automatic threshold."""

import math

import torch
from torch.optim import Optimizer

from .._backends.host import can_read
from .._formulas.arithmetic import Scalar
from .._interfaces.backend import Cache
from .._interfaces.rule import Rule
from .._torch_compat import cyclic_peak_rates


def peak_lr(rule: Rule, optimizer: Optimizer, index: int, cache: Cache) -> Scalar | None:
    """Return the rate that a group's warm-up leads to, if the rule guards against it."""
    group = optimizer.param_groups[index]
    if rule.first_move == math.inf or not isinstance(group["clip"], str):
        return None
    peaks = [group[key] for key in ("initial_lr", "max_lr", "swa_lr") if key in group]
    if not peaks:
        return None
    if "cyclic peaks" not in cache:
        cache["cyclic peaks"] = cyclic_peak_rates(optimizer)
    peaks += cache["cyclic peaks"][index : index + 1]
    highest = max((float(peak) for peak in peaks if can_read(peak)), default=0.0)
    on_device = [peak.reshape(()) for peak in peaks if not can_read(peak)]
    return torch.stack(on_device).amax().clamp(min=highest) if on_device else highest
