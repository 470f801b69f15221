"""Making a model's mode set its optimizer's."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import nn
from torch.optim import Optimizer

from . import _checks
from ._optim.clipper import find_clipping
from ._optim.optimizer import ClippedOptimizer

NO_PARAMETERS = (
    "the module given to tie_modes holds none of the optimizer's parameters, so its mode may never "
    "change with theirs; tie the module that holds them"
)
PART_IS_SWITCHED = (
    "the loop puts {name!r} in eval mode, but never the module given to tie_modes, so it still has "
    "the training weights; give tie_modes that part"
)


def tie_modes(optimizer: Optimizer, model: nn.Module) -> Callable[[], None]:
    """Make ``model.eval()`` show the averaged weights, and ``model.train()`` undo that.

    It is for loops that you cannot edit. The optimizer takes the model's mode at once. Each change
    of mode then costs a few passes over the weights, and ``step()`` raises while the model is in
    eval mode. A copy or a pickle of the model is not tied. You get a warning if the module does
    not hold the parameters, or if the loop switches one of its parts and not the module itself.

    Args:
        optimizer: Any optimizer. One that is not clipopt's is left alone.
        model: The module that holds its parameters. It may be tied to several optimizers.

    Returns:
        A function that unties them.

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
    train = _TiedTrain.of(model)
    inner.train(model.training)
    train.optimizers[inner], inner._run.is_tied = None, True
    params = {param for group in inner.param_groups for param in group["params"]}
    if params.isdisjoint(model.parameters()):
        warnings.warn(NO_PARAMETERS, RuntimeWarning, stacklevel=2)
    for name, part in model.named_modules():
        if part is not model and params.issubset(part.parameters()):
            _TiedTrain.of(part).wholes.append((train, name))
    return partial(train.optimizers.pop, inner, None)


class _TiedTrain:
    """Stands in for one module's ``train``, which ``eval`` calls too. torch has no hook there."""

    def __init__(self, model: nn.Module, own_train: Callable[..., Any]) -> None:
        self.optimizers: dict[ClippedOptimizer, None] = {}
        self.wholes: list[tuple[_TiedTrain, str]] = []  # tied modules, with this one's name in each
        self.was_called = False
        self._model, self._own_train = model, own_train

    @classmethod
    def of(cls, model: nn.Module) -> "_TiedTrain":
        train = vars(model).get("train")
        if not isinstance(train, cls):
            train = vars(model)["train"] = cls(model, train or partial(type(model).train, model))
        return train

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self.was_called = True
        if not (args[0] if args else kwargs.get("mode", True)):
            self._warn_of_bypassed_ties()
        returned = self._own_train(*args, **kwargs)
        for optimizer in self.optimizers:
            optimizer.train(self._model.training)
        return returned

    def _warn_of_bypassed_ties(self) -> None:
        for whole, name in self.wholes:
            for optimizer in () if whole.was_called else list(whole.optimizers):
                optimizer._run.warn_once(PART_IS_SWITCHED.format(name=name))
                whole.was_called = True  # or each smaller part would warn too

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (type(self._model).train, self._model)
