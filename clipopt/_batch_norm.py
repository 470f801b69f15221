"""BatchNorm statistics for the method's result."""

from collections.abc import Iterable
from contextlib import nullcontext
from itertools import chain, islice
from typing import Any

from torch import nn
from torch.optim import Optimizer
from torch.optim.swa_utils import update_bn

from . import _checks
from ._optim.base import ClippedOptimizer
from ._optim.finding import find_clipping


def refresh_batch_norm(
    optimizer: Optimizer, model: nn.Module, loader: Iterable[Any], *, batches: int | None = 50
) -> None:
    """Recompute BatchNorm's running statistics at the optimizer's result.

    Training gathers them at ``x``, so call this before you validate or save. The optimizer and the
    model stay in the modes that they were in.

    Args:
        optimizer: The model's optimizer.
        model: The model.
        loader: Training batches: inputs, or tuples that begin with them.
        batches: How many to read; ``None`` reads all.
    """
    limit = None if batches is None else _checks.integer("batches", batches)
    if not any(isinstance(layer, nn.modules.batchnorm._BatchNorm) for layer in model.modules()):
        return
    # update_bn clears the statistics first, so make sure that there is something to put back.
    source = islice(loader, limit)
    first = next(source, None)
    if first is None:
        raise ValueError("loader gave no batches")
    clipping, device = find_clipping(optimizer), next(model.parameters()).device
    modes = {layer: layer.training for layer in model.modules()}
    with clipping.evaluating() if isinstance(clipping, ClippedOptimizer) else nullcontext():
        update_bn(chain([first], source), model, device)
    for layer, training in modes.items():
        layer.training = training
