"""Support for Hugging Face's ``Trainer``."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import torch

from .. import ClippedOptimizer, _checks
from .._backends.backend import Cache
from .._optim.distributed import fsdp1_modules, gather
from .._sharding_compat import register_first_state_dict_hook
from ..schedules import Schedule
from ._shared import warn_if_stacked, with_modes

if TYPE_CHECKING:
    from transformers import TrainerCallback
else:
    TrainerCallback = _checks.import_extra("transformers", "transformers").TrainerCallback

__all__ = ["ClipoptCallback", "prepare_trainer"]


def prepare_trainer(trainer: Any, *, batch_sizes: Schedule | None = None) -> Any:
    """Add `ClipoptCallback` to a trainer, keep it from spoiling huge gradients, and return it.

    To log the norm, ``Trainer`` clips at infinity even with ``max_grad_norm=0``. That turns a
    gradient whose squares overflow into NaN, and clipopt would have to skip what it could clip.

    Args:
        trainer: A ``transformers.Trainer``.
        batch_sizes: A schedule for the number of samples in each optimizer step, over all processes
            and accumulation steps. It takes the place of ``per_device_train_batch_size``.
    """
    if batch_sizes is not None:
        from ._trainer_batches import follow_schedule

        follow_schedule(trainer, batch_sizes)
    if not any(isinstance(it, ClipoptCallback) for it in trainer.callback_handler.callbacks):
        trainer.add_callback(ClipoptCallback())
    accelerator = trainer.accelerator
    clip = accelerator.clip_grad_norm_
    accelerator.clip_grad_norm_ = partial(_clip_if_asked, accelerator, clip, {})
    return trainer


def _clip_if_asked(
    accelerator: Any, clip: Any, cache: Cache, parameters: Any, max_norm: float, *rest: Any
) -> Any:
    if max_norm < math.inf or getattr(accelerator, "distributed_type", None) == "DEEPSPEED":
        return clip(parameters, max_norm, *rest)
    accelerator.unscale_gradients()
    params = list(parameters)
    grads = [it.grad for it in params if it.grad is not None]
    modules = fsdp1_modules(params, cache)
    if not modules or modules[0].sharding_strategy.name == "NO_SHARD":
        return torch.nn.utils.get_total_norm(grads)
    shard_norm = torch.nn.utils.get_total_norm(grads).to(params[0].device, torch.float32)
    return gather(shard_norm, modules[0].process_group).norm()


class ClipoptCallback(TrainerCallback):
    """Puts the method's result in every checkpoint and in the final model.

    ``Trainer`` switches the optimizer to eval mode only to evaluate, so by itself it saves ``x``.
    """

    shows_clipopt_result = True

    def __init__(self) -> None:
        self._optimizers: list[ClippedOptimizer] = []
        self._hooks: list[Any] = []
        self._in_step = False

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """Watch for saves. No event comes before one, and any callback can ask for one."""
        self._release()
        self._optimizers = with_modes([kwargs["optimizer"]])
        model, hook = kwargs["model"], partial(_before_save, self)
        groups = [group for it in self._optimizers for group in it.param_groups]
        # FSDP1 gathers the weights in a hook of its root, which may be around the model.
        wrappers = fsdp1_modules([param for group in groups for param in group["params"]], {})
        self._hooks = [register_first_state_dict_hook(it, hook) for it in (model, *wrappers)]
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
        for hook in self._hooks:
            hook.remove()
        self._hooks, self._optimizers, self._in_step = [], [], False


def _before_save(callback: ClipoptCallback, *_: Any) -> None:
    callback._show_result()
