"""Lightning support."""

from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any

from .. import _checks
from ._shared import warn_if_stacked, with_modes

if TYPE_CHECKING:
    from lightning.pytorch import Callback
else:
    Callback = _checks.import_extra("lightning.pytorch", "lightning").Callback

__all__ = ["ClipoptCallback"]


class ClipoptCallback(Callback):
    """Puts the method's result in the model for validation, testing, checkpoints and the end.

    Lightning never switches an optimizer's mode, so without this callback all of those see ``x``.
    Use it as ``Trainer(callbacks=[ClipoptCallback()])``, when resuming too.
    """

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        """Wrap saving itself, since no hook runs before Lightning takes the weights."""
        if getattr(trainer.save_checkpoint, "func", None) is not _save_result:
            trainer.save_checkpoint = partial(_save_result, trainer, trainer.save_checkpoint)

    def on_train_start(self, trainer: Any, *_: Any) -> None:
        """Warn of Lightning's own clipping."""
        warn_if_stacked(trainer.optimizers, "gradient_clip_val", trainer.gradient_clip_val, "None")

    def on_train_batch_start(self, trainer: Any, *_: Any) -> None:
        """Go back to ``x``."""
        for optimizer in with_modes(trainer.optimizers):
            optimizer.train()

    def on_validation_start(self, trainer: Any, *_: Any, **__: Any) -> None:
        """Show the result. So do testing, prediction, and the end or failure of training."""
        for optimizer in with_modes(trainer.optimizers):
            optimizer.eval()

    on_test_start = on_predict_start = on_train_end = on_exception = on_validation_start


def _save_result(trainer: Any, save: Any, *args: Any, **kwargs: Any) -> Any:
    with ExitStack() as stack:
        for optimizer in with_modes(trainer.optimizers):
            stack.enter_context(optimizer.evaluating())
        return save(*args, **kwargs)
