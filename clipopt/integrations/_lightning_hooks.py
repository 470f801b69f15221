"""What the Lightning callback does, apart from the package that gives it a base class.

A scheduled sampler's epochs change in length, and Lightning reads a loader's length only once. It
has no public way to set the length or to restart a loader, so its private names are all here.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence, Sized
from typing import TYPE_CHECKING, Any, TypeAlias

from .._checks import StateDict
from .._scheduling.sampler import ScheduledBatchSampler, batches_left, scheduled_sampler_of
from ._shared import figures_to_log, link_for_training, warn_if_stacked, with_modes

if TYPE_CHECKING:
    import lightning.pytorch
    import pytorch_lightning

    # The two packages have the same classes, with no base in common.
    Trainer: TypeAlias = lightning.pytorch.Trainer | pytorch_lightning.Trainer
    LightningModule: TypeAlias = (
        lightning.pytorch.LightningModule | pytorch_lightning.LightningModule
    )

NOT_SHARDED = (
    "every process trains on the same batches, since the ScheduledBatchSampler has world_size=1; "
    "give it rank=trainer.global_rank and world_size=trainer.world_size"
)


def scheduled_samplers(trainer: Trainer) -> list[ScheduledBatchSampler | None]:
    """Return the scheduled sampler of each training loader, or ``None`` where it has none."""
    combined = trainer.fit_loop._combined_loader
    return [] if combined is None else list(map(scheduled_sampler_of, combined.flattened))


class ScheduledEpochs:
    """Stands in for the fit loop's ``setup_data``, which runs before each epoch."""

    def __init__(self, trainer: Any) -> None:
        self._trainer, self._setup_data = trainer, trainer.fit_loop.setup_data
        self._places: list[Any] = []
        self._is_resuming = self._is_new_epoch = False

    @classmethod
    def of(cls, trainer: Trainer) -> ScheduledEpochs | None:
        """Return the one that is attached to this trainer."""
        found = trainer.fit_loop.setup_data
        return found if isinstance(found, cls) else None

    @classmethod
    def attach(cls, trainer: Any, loaded: list[Any] | None) -> None:
        """Begin a fit. ``loaded`` has a checkpoint's places, or is ``None`` if it is no resume."""
        epochs = trainer.fit_loop.setup_data = cls.of(trainer) or cls(trainer)
        epochs._places, epochs._is_resuming = loaded or [], loaded is not None
        samplers = [sampler for sampler in scheduled_samplers(trainer) if sampler is not None]
        is_replicated = (trainer.distributed_sampler_kwargs or {}).get("num_replicas", 1) > 1
        if is_replicated and any(sampler.world_size == 1 for sampler in samplers):
            warnings.warn(NOT_SHARDED, RuntimeWarning, stacklevel=2)

    def __call__(self) -> None:
        """Let Lightning make its loaders, put their samplers in place, and set the length."""
        self._setup_data()
        loop, self._is_new_epoch = self._trainer.fit_loop, True
        samplers = scheduled_samplers(self._trainer)
        done = loop.epoch_loop.batch_progress.current.processed if loop.restarting else 0
        if all(sampler is None for sampler in samplers):
            return
        saved = self._places if self._is_resuming else []
        for i, sampler in enumerate(samplers):
            if sampler is not None and i < len(saved) and _fits(saved[i], sampler):
                sampler.load_state_dict(saved[i])
            elif sampler is not None and not sampler.step:
                sampler.set_epoch(loop.epoch_progress.current.processed)
                if done < len(sampler):
                    sampler.seek(sampler.step + done)
        if self._is_resuming:
            iter(loop._data_fetcher)  # its iterator was made before the samplers moved
        self._set_length(done)
        self.note_places()

    def on_batch_start(self) -> None:
        """At an epoch's first batch, correct the length that its iterator has read."""
        samplers = scheduled_samplers(self._trainer) if self._is_new_epoch else []
        if any(sampler is not None for sampler in samplers):
            self._is_new_epoch = self._is_resuming = False
            loop = self._trainer.fit_loop
            fetcher, progress = loop._data_fetcher, loop.epoch_loop.batch_progress
            if fetcher.length is not None and self._set_length(progress.current.ready):
                fetcher.length = loop.max_batches
                fetcher.done = progress.is_last_batch = fetcher.fetched >= fetcher.length

    def note_places(self) -> None:
        """Remember the places between two batches, since one that fails must come again."""
        samplers = scheduled_samplers(self._trainer)
        self._places = [None if sampler is None else sampler.state_dict() for sampler in samplers]

    def places_to_save(self) -> list[Any]:
        """Return the places after the last batch that was trained on."""
        progress = self._trainer.fit_loop.epoch_loop.batch_progress.current
        if progress.ready == progress.processed and not self._is_resuming:
            self.note_places()
        return self._places

    def _set_length(self, done: int) -> bool:
        """Set the length of an epoch that has had this many batches. Return whether it has one."""
        trainer, combined = self._trainer, self._trainer.fit_loop._combined_loader
        limits = []
        for loader, sampler in zip(combined.flattened, scheduled_samplers(trainer), strict=True):
            if not isinstance(loader, Sized):
                return False
            length = len(loader) if sampler is None else done + batches_left(sampler, done > 0)
            limit = trainer.limit_train_batches
            limits.append(min(length, limit) if type(limit) is int else int(length * limit) or 1)
        combined.limits = limits
        length = min(limits) if combined._mode == "min_size" else max(limits)
        trainer.fit_loop.max_batches = length
        interval = trainer.val_check_interval
        if isinstance(interval, float) and trainer.val_check_batch not in (None, math.inf):
            trainer.val_check_batch = max(1, int(length * interval))
        return True


def _fits(saved: Any, sampler: ScheduledBatchSampler) -> bool:
    return saved is not None and saved["rows"] == sampler.rows


SAMPLERS_KEY = "clipopt_samplers"


class LightningHooks:
    """The hooks. A trainer may have several of these callbacks, so each is safe to repeat."""

    _loaded_samplers: list[Any] | None = None

    _linked: Sequence[Any] = ()

    def setup(self, trainer: Any, *_: Any, **__: Any) -> None:
        """Go first, so that other callbacks find the averaged weights at the end."""
        trainer.callbacks = sorted(
            trainer.callbacks, key=lambda c: not isinstance(c, LightningHooks)
        )

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        """Link the optimizers, warn of Lightning's own clipping, and resume any schedule."""
        self._linked = link_for_training(trainer.optimizers, trainer.strategy.model or pl_module)
        for optimizer in with_modes(trainer.optimizers):
            # Under DDP, Lightning puts training_step in the place of forward.
            optimizer._run.link.is_own_forward = lambda m: (
                m is not pl_module or "forward" not in vars(m)
            )
        loaded, self._loaded_samplers = self._loaded_samplers, None
        alike = [callback for callback in trainer.callbacks if isinstance(callback, LightningHooks)]
        if self is alike[0]:
            max_norm = trainer.gradient_clip_val
            warn_if_stacked(trainer.optimizers, "gradient_clip_val", max_norm, "None")
            if any(sampler is not None for sampler in scheduled_samplers(trainer)):
                ScheduledEpochs.attach(trainer, loaded)

    def on_train_batch_start(self, trainer: Trainer, *_: object, **__: object) -> None:
        """Go back to ``x``."""
        for optimizer in with_modes(trainer.optimizers):
            optimizer.train()
        if epochs := ScheduledEpochs.of(trainer):
            epochs.on_batch_start()

    def on_train_batch_end(self, trainer: Trainer, *_: object, **__: object) -> None:
        """Note that the batch is done, and log the optimizers' figures at Lightning's steps."""
        if epochs := ScheduledEpochs.of(trainer):
            epochs.note_places()
        if trainer.loggers and trainer._logger_connector.should_update_logs:
            figures = figures_to_log(trainer.optimizers)
            trainer.lightning_module.log_dict({name: float(figures[name]) for name in figures})

    def on_validation_start(self, trainer: Trainer, *_: object, **__: object) -> None:
        """Show the averaged weights, even if the module does not go into eval mode."""
        for optimizer in with_modes(trainer.optimizers):
            optimizer.eval()

    on_test_start = on_predict_start = on_validation_start

    def on_train_end(self, trainer: Trainer, *_: object) -> None:
        """Leave the averaged weights in the model, and nothing else."""
        self.on_validation_start(trainer)
        for optimizer in self._linked:
            optimizer.unlink()
        self._linked = ()

    on_exception = on_train_end

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: StateDict
    ) -> None:
        """Save the places of the scheduled samplers."""
        if epochs := ScheduledEpochs.of(trainer):
            checkpoint[SAMPLERS_KEY] = epochs.places_to_save()

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: StateDict
    ) -> None:
        """Keep those places until there are loaders."""
        if trainer.state.fn == "fit":
            self._loaded_samplers = checkpoint.get(SAMPLERS_KEY, [])
