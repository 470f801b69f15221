"""BatchNorm statistics for the averaged weights."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from itertools import islice
from typing import Any

from torch import nn
from torch.optim import Optimizer
from torch.optim.swa_utils import update_bn

from . import _checks
from ._optim.clipper import find_clipping
from ._optim.optimizer import ClippedOptimizer
from ._scheduling.sampler import keeping_place
from ._torch_compat import BatchNorm, map_tensors


def refresh_batch_norm(
    optimizer: Optimizer, model: nn.Module, loader: Iterable[Any], *, batches: int | None = 50
) -> None:
    """Recompute BatchNorm's running statistics at the optimizer's averaged weights.

    Training gathers them at ``x``, so call this before you validate or save. Frozen layers are
    left alone. A layer is frozen if ``layer.training`` is false, and either ``model.training`` is
    true or its weight needs no gradient. Modes stay as they were, and after an error so do the
    statistics.

    Args:
        optimizer: The model's optimizer.
        model: The model.
        loader: Training batches: inputs, dicts of them, or tuples that begin with them.
        batches: How many to read; ``None`` reads all.
    """
    limit = None if batches is None else _checks.integer("batches", batches)
    live = _LiveLayers(model)
    if not live.layers:
        return
    clipping = find_clipping(optimizer)
    with ExitStack() as stack:
        stack.enter_context(live.guarded())
        stack.enter_context(keeping_place(loader))
        if isinstance(clipping, ClippedOptimizer):
            stack.enter_context(clipping.evaluating())
        update_bn(islice(loader, limit), live)
        if not live.batches:
            raise ValueError("loader gave no batches")


class _LiveLayers(nn.Module):
    """The model as ``update_bn`` should see it: only the layers that learn their statistics."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model, self.batches = model, 0
        every = [layer for layer in model.modules() if isinstance(layer, BatchNorm)]
        self.frozen = [layer for layer in every if _is_frozen(layer, model)]
        self.layers = [layer for layer in every if layer not in self.frozen]

    def modules(self, remove_duplicate: bool = True) -> Iterator[nn.Module]:
        return iter(self.layers)

    def forward(self, inputs: Any) -> None:
        self.batches += 1
        for layer in self.frozen:
            layer.eval()
        device = next(self.model.parameters()).device
        if isinstance(inputs, Mapping):
            self.model(**map_tensors(lambda tensor: tensor.to(device), dict(inputs)))
        else:
            self.model(inputs.to(device))

    @contextmanager
    def guarded(self) -> Iterator[None]:
        modes = {module: module.training for module in self.model.modules()}
        before = [(layer, layer.momentum, deepcopy(layer.state_dict())) for layer in self.layers]
        try:
            yield
        except BaseException:
            for layer, momentum, saved in before:
                layer.momentum = momentum
                for name, buffer in layer.named_buffers():
                    buffer.copy_(saved[name])
            raise
        finally:
            for module, training in modes.items():
                module.training = training


def _is_frozen(layer: Any, model: nn.Module) -> bool:
    has_fixed_weights = layer.affine and not layer.weight.requires_grad
    return not layer.training and (model.training or has_fixed_weights)
