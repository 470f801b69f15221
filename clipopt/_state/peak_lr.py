"""The learning rate that a warm-up leads to, which sets the first automatic threshold."""

import math

import torch
from torch.optim import Optimizer

from .._backends.host import can_read
from .._formulas.arithmetic import Scalar
from .._interfaces.rule import Group, Rule
from .._torch_compat import cyclic_peak_rates


class PeakRates:
    """Finds the peaks of torch's schedulers."""

    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self._cyclic_peaks: list[float] | None = None

    def forget(self) -> None:
        """Look for the scheduler again, after the groups were loaded."""
        self._cyclic_peaks = None

    def of_group(self, optimizer: Optimizer, index: int, group: Group) -> Scalar | None:
        """Return the rate that a scheduler's warm-up leads to, if the rule guards against it."""
        if self._rule.first_move == math.inf or not isinstance(group["clip"], str):
            return None
        peaks = [group[key] for key in ("initial_lr", "max_lr", "swa_lr") if key in group]
        if not peaks:
            return None
        if self._cyclic_peaks is None:
            self._cyclic_peaks = cyclic_peak_rates(optimizer)
        peaks += self._cyclic_peaks[index : index + 1]
        on_host = [float(peak) for peak in peaks if can_read(peak)]
        highest = max(on_host, default=0.0)
        on_device = [peak.reshape(()) for peak in peaks if not can_read(peak)]
        return torch.stack(on_device).amax().clamp(min=highest) if on_device else highest
