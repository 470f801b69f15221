"""What the trainers' callbacks share."""

import warnings
from collections.abc import Iterable

from torch import nn
from torch.optim import Optimizer

from .. import AutoSSTM, ClippedOptimizer, find_clipping
from .._optim.clipper_groups import holder_of
from .._optim.link import Link


def with_modes(optimizers: Iterable[Optimizer]) -> list[ClippedOptimizer]:
    """Return those of the optimizers, unwrapped, that keep averaged weights."""
    found = (find_clipping(optimizer) for optimizer in optimizers if optimizer is not None)
    return [optimizer for optimizer in found if isinstance(optimizer, ClippedOptimizer)]


def link_for_training(optimizers: Iterable[Optimizer], model: nn.Module) -> list[ClippedOptimizer]:
    """Link those of the optimizers that the user has not linked, and return them."""
    unlinked = [optimizer for optimizer in with_modes(optimizers) if optimizer._run.link is None]
    for optimizer in unlinked:
        Link.join(optimizer, model)
    return unlinked


def figures_to_log(optimizers: Iterable[Optimizer]) -> dict[str, float]:
    """Return the step size in use and the skipped steps. This is a host sync on a GPU."""
    figures: dict[str, float] = {}
    for index, optimizer in enumerate(optimizers):
        if optimizer is not None and (clipping := find_clipping(optimizer)) is not None:
            stats, suffix = clipping.stats, f"_{index}" if index else ""
            if isinstance(clipping, AutoSSTM):
                figures[f"effective_lr{suffix}"] = stats.effective_lr
            figures[f"skipped_steps{suffix}"] = stats.skipped_steps
    return figures


def warn_if_stacked(
    optimizers: Iterable[Optimizer], setting: str, max_norm: float | None, off: str
) -> None:
    """Warn if a framework clips the gradients before clipopt does."""
    clippings = filter(None, map(find_clipping, optimizers))
    groups = [group for clipping in clippings for group in clipping.param_groups]
    if max_norm and any(holder_of(group, "clip")["clip"] is not None for group in groups):
        warnings.warn(
            f"{setting}={max_norm} clips the gradients before clipopt sees them, which hides "
            f"spikes from its threshold and its stats; set {setting}={off}",
            stacklevel=3,
        )
