"""What the trainers' callbacks share."""

import warnings
from collections.abc import Iterable
from typing import Any

from .. import ClippedOptimizer, find_clipping
from .._optim.clipper_groups import holder_of


def with_modes(optimizers: Iterable[Any]) -> list[ClippedOptimizer]:
    """Return those of the optimizers, unwrapped, that have a result apart from their iterate."""
    found = (find_clipping(optimizer) for optimizer in optimizers if optimizer is not None)
    return [optimizer for optimizer in found if isinstance(optimizer, ClippedOptimizer)]


def warn_if_stacked(
    optimizers: Iterable[Any], setting: str, max_norm: float | None, off: str
) -> None:
    """Warn if a framework clips the gradients before clipopt does."""
    clippings = filter(None, map(find_clipping, optimizers))
    holders = [holder_of(group, "clip") for it in clippings for group in it.param_groups]
    if max_norm and any(holder["clip"] is not None for holder in holders):
        warnings.warn(
            f"{setting}={max_norm} clips the gradients before clipopt sees them, which hides "
            f"spikes from its threshold and its stats; set {setting}={off}",
            stacklevel=3,
        )
