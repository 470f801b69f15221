"""Support for Hugging Face's ``Trainer``."""

from __future__ import annotations

import copy
import logging
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import torch

from .. import AutoSSTM, ClippedOptimizer, _checks, find_clipping
from .._methods.initialisation import init_score
from .._methods.rule import NewTensor
from .._sharding_compat import fsdp1_modules_among, gather, is_fsdp1_flattened
from ..schedules import Schedule
from ._shared import figures_to_log, link_for_training, warn_if_stacked, with_modes

if TYPE_CHECKING:
    from transformers import Trainer, TrainerControl, TrainerState, TrainingArguments

if TYPE_CHECKING:
    from transformers import TrainerCallback, TrainingArguments
else:
    TrainingArguments = _checks.import_extra("transformers", "transformers").TrainingArguments
    TrainerCallback = _checks.import_extra("transformers", "transformers").TrainerCallback

__all__ = ["ClipoptCallback", "prepare_trainer", "use_auto_sstm"]

_logger = logging.getLogger(__name__)


def use_auto_sstm(trainer: Any, *, batch_sizes: Schedule | None = None, **options: Any) -> Any:
    """Make a trainer train with `AutoSSTM`, and return it.

    The optimizer gets the trainer's own groups, ``weight_decay`` and ``learning_rate``, which says
    how far the model may move. Only a model that trains from scratch at the default rate, which is
    one for fine-tuning, is left free. To free any model, pass ``lr=1``.

    The trainer's clipping and its default linear decay are turned off; a warm-up, or any other
    schedule, is kept. All that `prepare_trainer` does is done too. The caller's
    ``TrainingArguments`` stay as they are.

    Args:
        trainer: A ``transformers.Trainer``, or a subclass such as TRL's, with no optimizer yet.
        batch_sizes: As for `prepare_trainer`.
        **options: For `AutoSSTM`, such as ``precondition="matrix"``.
    """
    if not hasattr(trainer, "callback_handler"):
        raise TypeError(f"trainer must be a Trainer, got {type(trainer).__name__}")
    if trainer.optimizer is not None or trainer.lr_scheduler is not None:
        raise ValueError(
            "this trainer already has an optimizer or a scheduler; leave out its optimizers= "
            "argument, and call use_auto_sstm before train()"
        )
    if "weight_decay" in options:
        raise ValueError("set weight_decay in TrainingArguments, which spares biases and gains")
    AutoSSTM([torch.zeros(1)], **options)  # a bad option must fail before anything is changed
    prepare_trainer(trainer, batch_sizes=batch_sizes)
    own = getattr(trainer.create_optimizer, "keywords", {}).get("create")  # from an earlier call
    trainer.args = args = copy.copy(trainer.args)
    changes = [f"AutoSSTM replaces {args.optim.value}"]
    args.optim, trainer.optimizer_cls_and_kwargs = type(args.optim)("adamw_torch"), None
    # A scheduler's argument, such as min_lr, may be an absolute rate. The user has then chosen one.
    is_default = args.learning_rate == TrainingArguments.learning_rate
    is_default = is_default and not args.lr_scheduler_kwargs
    is_free = "lr" not in options and is_default and not _may_be_pretrained(trainer.model, options)
    use = "is not used" if is_free or "lr" in options else "limits its step size"
    changes.append(f"learning_rate={args.learning_rate:g} {use}")
    if "lr" in options:
        args.lr_scheduler_kwargs = _in_new_units(args, options["lr"])
    create = own or trainer.create_optimizer
    trainer.create_optimizer = partial(_create_optimizer, trainer, options, is_free, create=create)
    if args.max_grad_norm:
        changes.append(f"max_grad_norm={args.max_grad_norm:g} is off, since AutoSSTM clips")
        args.max_grad_norm = 0.0
    if args.lr_scheduler_type == "linear":
        changes.append("the linear decay is off, since AutoSSTM averages")
        args.lr_scheduler_type = type(args.lr_scheduler_type)("constant_with_warmup")
    if own is None and args.should_log:
        _logger.warning("clipopt: %s. The step size is logged as effective_lr.", "; ".join(changes))
    return trainer


def _create_optimizer(
    trainer: Trainer, options: dict[str, Any], is_free: bool, *args: Any, create: Any, **kwargs: Any
) -> Any:
    """Let the trainer build AdamW, and take its groups, which a subclass may have chosen."""
    if trainer.optimizer is not None:
        return trainer.optimizer
    returned, usual = create(*args, **kwargs), trainer.args.learning_rate
    built = (trainer.optimizer or returned).param_groups
    groups = [{key: group[key] for key in ("params", "lr", "weight_decay")} for group in built]
    is_free = is_free and all(group["lr"] == usual for group in groups)
    options = {"lr": 1.0 if is_free else usual, **options}
    for group in groups:
        group["lr"] = options["lr"] * (group["lr"] / usual if group["lr"] != usual else 1)
    trainer.optimizer = AutoSSTM(groups, **options)
    return trainer.optimizer


def _in_new_units(args: Any, lr: float) -> Any:
    """Return the schedule's arguments, with each rate the same share of the peak as before."""
    given, factor = args.lr_scheduler_kwargs or {}, lr / (args.learning_rate or lr)
    rates = {name for name in ("min_lr", "lr_end", "max_lr") if given.get(name) is not None}
    return {name: value * factor if name in rates else value for name, value in given.items()}


def _may_be_pretrained(model: torch.nn.Module, options: dict[str, Any]) -> bool:
    """Say whether most of the weights, frozen ones too, look trained or cannot be read here."""
    if options.get("pretrained") is not None:
        return options["pretrained"]
    params = list(model.parameters())
    if any(type(p) is not torch.nn.Parameter or p.is_meta or not p.numel() for p in params):
        return True  # they are sharded or quantised
    tensors = [
        NewTensor({"pretrained": None}, p.shape, p.detach) for p in params if p.is_floating_point()
    ]
    return sum(math.prod(tensor.shape) * float(init_score(tensor)) for tensor in tensors) < 0


def prepare_trainer(trainer: Any, *, batch_sizes: Schedule | None = None) -> Any:
    """Add `ClipoptCallback` to a trainer, keep it from spoiling huge gradients, and return it.

    Its logs then have ``skipped_steps``, and `AutoSSTM`'s step size as ``effective_lr``.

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
    callbacks = trainer.callback_handler.callbacks
    if not any(isinstance(callback, ClipoptCallback) for callback in callbacks):
        trainer.add_callback(ClipoptCallback())
    for callback in (callback for callback in callbacks if isinstance(callback, ClipoptCallback)):
        callback._wrapped_model = partial(getattr, trainer, "model_wrapped", None)
    if hasattr(trainer, "log") and getattr(trainer.log, "func", None) is not _log_with_figures:
        trainer.log = partial(_log_with_figures, trainer, trainer.log)
    accelerator = trainer.accelerator
    clip = accelerator.clip_grad_norm_
    accelerator.clip_grad_norm_ = partial(_clip_if_asked, trainer, clip)
    return trainer


def _log_with_figures(trainer: Any, log: Any, logs: dict[str, Any], *args: Any, **kw: Any) -> Any:
    # A callback's on_log would come after the history, and after the reporters' callbacks.
    figures = figures_to_log([trainer.optimizer]) if "loss" in logs else {}
    return log({**logs, **figures} if figures else logs, *args, **kw)


def _warn_of_lost_settings(args: Any, optimizer: Any) -> None:
    if find_clipping(optimizer) is None:
        if not args.max_grad_norm:
            warnings.warn(
                "this trainer's optimizer is not clipopt's, and max_grad_norm=0, so nothing clips "
                "the gradients; call clipopt.integrations.transformers.use_auto_sstm(trainer)",
                stacklevel=3,
            )
    elif getattr(args, "weight_decay", 0) and not any(
        g.get("weight_decay") for g in optimizer.param_groups
    ):
        warnings.warn(
            f"TrainingArguments(weight_decay={args.weight_decay:g}) does not reach an optimizer "
            "that you built; give it to the optimizer, or let use_auto_sstm(trainer) build one",
            stacklevel=3,
        )


def _clip_if_asked(trainer: Any, clip: Any, parameters: Any, max_norm: float, *rest: Any) -> Any:
    accelerator, params = trainer.accelerator, list(parameters)
    modules = fsdp1_modules_among([getattr(trainer, "model_wrapped", None)])
    is_deepspeed = getattr(accelerator, "distributed_type", None) == "DEEPSPEED"
    if (
        max_norm < math.inf
        or is_deepspeed
        or (not modules and any(map(is_fsdp1_flattened, params)))
    ):
        return clip(params, max_norm, *rest)
    accelerator.unscale_gradients()
    grads = [param.grad for param in params if param.grad is not None]
    if not modules or modules[0].sharding_strategy.name == "NO_SHARD":
        return torch.nn.utils.get_total_norm(grads)
    shard_norm = torch.nn.utils.get_total_norm(grads).to(params[0].device, torch.float32)
    return gather(shard_norm, modules[0].process_group).norm()


class ClipoptCallback(TrainerCallback):
    """Puts the averaged weights in every checkpoint and in the final model.

    ``Trainer`` switches the optimizer to eval mode only to evaluate, so by itself it saves ``x``.
    """

    def __init__(self) -> None:
        self._linked: list[ClippedOptimizer] = []
        self._wrapped_model: Callable[[], Any] = lambda: None

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        """Link the optimizer to the model. The link outlasts a Ctrl-C."""
        # FSDP1 gathers the weights in a hook of its root, which may be around the model.
        model, *_ = *fsdp1_modules_among([self._wrapped_model()]), kwargs["model"]
        self._linked += link_for_training([kwargs["optimizer"]], model)
        warn_if_stacked([kwargs["optimizer"]], "max_grad_norm", args.max_grad_norm, "0")
        _warn_of_lost_settings(args, kwargs["optimizer"])

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        """Before a save, show the averaged weights, so that the state dict needs no copy."""
        if control.should_save:
            self.on_epoch_end(args, state, control, **kwargs)

    def on_epoch_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        """Show the averaged weights, which other callbacks then find at the end of training."""
        for optimizer in with_modes([kwargs["optimizer"]]):
            optimizer.eval()

    def on_train_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        """Leave the averaged weights in the model, and nothing else."""
        self.on_epoch_end(args, state, control, **kwargs)
        while self._linked:
            self._linked.pop().unlink()
