"""Support for Hugging Face's ``Trainer``."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import torch

from .. import ClippedOptimizer, _checks
from ._shared import warn_if_stacked, with_modes

if TYPE_CHECKING:
    from transformers import TrainerCallback
else:
    TrainerCallback = _checks.import_extra("transformers", "transformers").TrainerCallback

__all__ = ["ClipoptCallback", "prepare_trainer"]


def prepare_trainer(trainer: Any) -> Any:
    """Add `ClipoptCallback` to a trainer, keep it from spoiling huge gradients, and return it.

    To log the norm, ``Trainer`` clips at infinity even with ``max_grad_norm=0``. That turns a
    gradient whose squares overflow into NaN, and clipopt would have to skip what it could clip.
    """
    if not any(isinstance(it, ClipoptCallback) for it in trainer.callback_handler.callbacks):
        trainer.add_callback(ClipoptCallback())
    accelerator = trainer.accelerator
    accelerator.clip_grad_norm_ = partial(_clip_if_asked, accelerator, accelerator.clip_grad_norm_)
    return trainer


def _clip_if_asked(
    accelerator: Any, clip: Any, parameters: Any, max_norm: float, *rest: Any
) -> Any:
    if max_norm < math.inf:
        return clip(parameters, max_norm, *rest)
    accelerator.unscale_gradients()
    return torch.nn.utils.get_total_norm([p.grad for p in parameters if p.grad is not None])


class ClipoptCallback(TrainerCallback):
    """Puts the method's result in every checkpoint and in the final model.

    ``Trainer`` switches the optimizer to eval mode only to evaluate, so by itself it saves ``x``.
    """

    def __init__(self) -> None:
        self._optimizers: list[ClippedOptimizer] = []
        self._hook: Any = None
        self._in_step = False

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """Watch for saves. No event comes before one, and any callback can ask for one."""
        self._release()
        self._optimizers = with_modes([kwargs["optimizer"]])
        self._hook = kwargs["model"].register_state_dict_pre_hook(partial(_before_save, self))
        warn_if_stacked([kwargs["optimizer"]], "max_grad_norm", args.max_grad_norm, "0")

    def on_step_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """Leave the mode alone while gradients gather; ``Trainer`` has to see ``x``."""
        self._in_step = True

    def on_optimizer_step(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """Allow the result to be shown again."""
        self._in_step = False

    def on_epoch_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """Show the result, before the best model may be loaded over it."""
        self._in_step = False
        self._show_result()

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """Leave the result in the model."""
        self.on_epoch_end(args, state, control)
        self._release()

    def _show_result(self) -> None:
        if not self._in_step:
            for optimizer in self._optimizers:
                optimizer.eval()

    def _release(self) -> None:
        if self._hook is not None:
            self._hook.remove()
        self._hook, self._optimizers, self._in_step = None, [], False


def _before_save(callback: ClipoptCallback, *_: Any) -> None:
    callback._show_result()
