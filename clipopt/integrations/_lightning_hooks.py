"""What the Lightning callback does, apart from the package that gives it a base class."""

from contextlib import ExitStack
from functools import partial
from typing import Any

from ._lightning_epochs import ScheduledEpochs, scheduled_samplers
from ._shared import figures_to_log, warn_if_stacked, with_modes

SAMPLERS_KEY = "clipopt_samplers"


class LightningHooks:
    """The hooks. A trainer may have several of these callbacks, so each is safe to repeat."""

    _loaded_samplers: list[Any] | None = None

    def on_fit_start(self, trainer: Any, *_: Any) -> None:
        """Wrap saving itself, since no hook runs before Lightning takes the weights."""
        is_wrapped = getattr(trainer.save_checkpoint, "func", None) is _save_averaged
        if with_modes(trainer.optimizers) and not is_wrapped:
            trainer.save_checkpoint = partial(_save_averaged, trainer, trainer.save_checkpoint)

    def on_train_start(self, trainer: Any, *_: Any) -> None:
        """Warn of Lightning's own clipping, and resume any batch-size schedule."""
        self.on_fit_start(trainer)  # some strategies make the optimizers late
        loaded, self._loaded_samplers = self._loaded_samplers, None
        alike = [callback for callback in trainer.callbacks if isinstance(callback, LightningHooks)]
        if self is alike[0]:
            max_norm = trainer.gradient_clip_val
            warn_if_stacked(trainer.optimizers, "gradient_clip_val", max_norm, "None")
            if any(sampler is not None for sampler in scheduled_samplers(trainer)):
                ScheduledEpochs.attach(trainer, loaded)

    def on_train_batch_start(self, trainer: Any, *_: Any, **__: Any) -> None:
        """Go back to ``x``."""
        for optimizer in with_modes(trainer.optimizers):
            optimizer.train()
        if epochs := ScheduledEpochs.of(trainer):
            epochs.on_batch_start()

    def on_train_batch_end(self, trainer: Any, *_: Any, **__: Any) -> None:
        """Note that the batch is done, and log the optimizers' figures at Lightning's steps."""
        if epochs := ScheduledEpochs.of(trainer):
            epochs.note_places()
        if trainer.loggers and trainer._logger_connector.should_update_logs:
            figures = figures_to_log(trainer.optimizers)
            trainer.lightning_module.log_dict({name: float(figures[name]) for name in figures})

    def on_validation_start(self, trainer: Any, *_: Any, **__: Any) -> None:
        """Show the averaged weights, as testing, prediction and the end of training do too."""
        for optimizer in with_modes(trainer.optimizers):
            optimizer.eval()

    on_test_start = on_predict_start = on_train_end = on_exception = on_validation_start

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        """Save the places of the scheduled samplers."""
        if epochs := ScheduledEpochs.of(trainer):
            checkpoint[SAMPLERS_KEY] = epochs.places_to_save()

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        """Keep those places until there are loaders."""
        if trainer.state.fn == "fit":
            self._loaded_samplers = checkpoint.get(SAMPLERS_KEY, [])


def _save_averaged(trainer: Any, save: Any, *args: Any, **kwargs: Any) -> Any:
    with ExitStack() as stack:
        for optimizer in with_modes(trainer.optimizers):
            stack.enter_context(optimizer.evaluating())
        return save(*args, **kwargs)
