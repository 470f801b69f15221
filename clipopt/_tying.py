"""Making a model's mode set its optimizer's."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import nn
from torch.optim import Optimizer

from . import _checks
from ._optim.finding import find_clipping
from ._optim.optimizer import ClippedOptimizer


def tie_modes(optimizer: Optimizer, model: nn.Module) -> Callable[[], None]:
    """Make ``model.eval()`` put the result in the parameters, and ``model.train()`` undo that.

    It is for loops that you cannot edit. The optimizer takes the model's mode at once. Each change
    of mode then costs a few passes over the weights, and ``step()`` raises while the model is in
    eval mode. A copy or a pickle of the model is not tied.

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
    train = vars(model).get("train")
    if not isinstance(train, _TiedTrain):
        train = vars(model)["train"] = _TiedTrain(model, train or partial(type(model).train, model))
    inner.train(model.training)
    train.optimizers[inner], inner._run.is_tied = None, True
    return partial(train.optimizers.pop, inner, None)


class _TiedTrain:
    """Stands in for one module's ``train``, which ``eval`` calls too. torch has no hook there."""

    def __init__(self, model: nn.Module, own_train: Callable[..., Any]) -> None:
        self.optimizers: dict[ClippedOptimizer, None] = {}
        self._model, self._own_train = model, own_train

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        returned = self._own_train(*args, **kwargs)
        for optimizer in self.optimizers:
            optimizer.train(self._model.training)
        return returned

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (type(self._model).train, self._model)
