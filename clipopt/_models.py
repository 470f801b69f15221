"""The functions that take an optimizer and its model."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from copy import deepcopy
from itertools import islice
from typing import Any

from torch import nn
from torch.optim import Optimizer
from torch.optim.swa_utils import update_bn

from . import _checks
from ._optim.clipper import find_clipping
from ._optim.link import NO_PARAMETERS, Link
from ._optim.optimizer import ClippedOptimizer
from ._scheduling.sampler import keeping_place
from ._torch_compat import BatchNorm, map_tensors

SHARED_RATE = (
    "SAC's learning_rate also reaches the Adam of its entropy coefficient, which will diverge at "
    "this one; keep SAC's usual rate, or call integrations.stable_baselines3.use_auto_sstm(agent)"
)


def refresh_batch_norm(
    optimizer: Optimizer, model: nn.Module, loader: Iterable[Any], *, batches: int | None = 50
) -> None:
    """Recompute BatchNorm's running statistics at the optimizer's averaged weights.

    Eval mode does this by itself, from up to 8 recent batches. Call it to use more or other ones,
    or where those cannot be repeated. Frozen layers are left alone.
    A layer is frozen if ``layer.training`` is false, and either ``model.training`` is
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
    averaging = clipping if isinstance(clipping, ClippedOptimizer) else None
    with ExitStack() as stack:
        stack.enter_context(keeping_place(loader))
        if averaging is not None:
            stack.enter_context(_at_averaged_weights(averaging, model))
        stack.enter_context(live.guarded())
        update_bn(islice(loader, limit), live)
        if not live.batches:
            raise ValueError("loader gave no batches")


@contextmanager
def _at_averaged_weights(optimizer: ClippedOptimizer, model: nn.Module) -> Iterator[None]:
    """Show them whatever the statistics, which count as theirs if the block ends well."""
    was_training, link, modules = (
        optimizer.in_train_mode,
        optimizer._run.link,
        optimizer._run.modules,
    )
    together = [optimizer] if link is None else link.optimizers
    optimizer.train()
    try:
        for each in together:
            each._set_mode(training=False)
        with nullcontext() if link is None else link.pinned():
            yield
        modules.add(model, is_whole=True)
        for each in together:
            each._run.modules.mark_fresh()
        if link is not None:
            link.forget_batches()
    finally:
        optimizer.train()
        optimizer.train(was_training)


def tie_modes(optimizer: Optimizer, model: nn.Module) -> Callable[[], None]:
    """Link an optimizer that is already built to its model, as ``model=`` would have done.

    It is for a library that builds the optimizer itself. The optimizer takes the model's mode at
    once.

    Args:
        optimizer: Any optimizer. One that is not clipopt's is left alone.
        model: The module that holds its parameters. It may be linked to several optimizers.

    Returns:
        A function that removes the link.

    Example:
        >>> import torch, clipopt
        >>> model = torch.nn.Linear(2, 1)
        >>> optimizer = clipopt.AutoSSTM(model.parameters())
        >>> untie = tie_modes(optimizer, model)
        >>> _ = model.eval()
        >>> optimizer.in_train_mode
        False
    """
    _checks.require(isinstance(optimizer, Optimizer), "optimizer", optimizer, "an optimizer")
    _checks.require(isinstance(model, nn.Module), "model", model, "a torch.nn.Module")
    inner = find_clipping(optimizer)
    if not isinstance(inner, ClippedOptimizer):
        return lambda: None
    if set(inner._all_params()).isdisjoint(model.parameters()):
        inner._run.warn_once(NO_PARAMETERS)
    if type(model).__module__.startswith("stable_baselines3.sac") and inner.defaults["lr"] > 0.1:
        inner._run.warn_once(SHARED_RATE)
    Link.join(inner, model).show(model.training)
    return inner.unlink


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
