"""A batch-size schedule for ``Trainer``, which takes all epochs to be of one length.

So the whole run is given to it as one epoch, and a callback acts at the ends of the real ones.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator, Sized
from copy import copy
from itertools import islice
from typing import TYPE_CHECKING, Any

from torch.utils.data import DataLoader
from transformers import DefaultFlowCallback, TrainerCallback

from .. import _checks
from .._scheduling.sampler import BatchOrder
from ..schedules import Schedule

if TYPE_CHECKING:
    from transformers import TrainerControl, TrainerState, TrainingArguments

LOADER_OPTIONS = (
    *("collate_fn", "num_workers", "pin_memory", "persistent_workers", "prefetch_factor"),
    *("worker_init_fn", "multiprocessing_context"),
)


def follow_schedule(trainer: Any, schedule: Schedule) -> None:
    """Replace the trainer's batches, and set its number of steps."""
    _checks.require(callable(schedule), "batch_sizes", schedule, "a function from step to size")
    data, args = trainer.train_dataset, copy(trainer.args)
    _checks.require(isinstance(data, Sized), "train_dataset", data, "a data set with a length")
    config = trainer.accelerator.dataloader_config
    allowed = "off with a batch-size schedule"
    for name in ("split_batches", "dispatch_batches"):
        _checks.require(not getattr(config, name), name, True, allowed)
    run = _WholeRun(args, len(data), schedule)
    args.max_steps, trainer.args = run.steps, args
    own_loader = trainer.get_train_dataloader

    def get_train_dataloader() -> Any:
        usual = own_loader()
        options = {name: getattr(usual, name) for name in LOADER_OPTIONS}
        return trainer.accelerator.prepare(DataLoader(usual.dataset, batch_sampler=run, **options))

    trainer.get_train_dataloader = get_train_dataloader
    # First, so that the others see the true epoch.
    trainer.callback_handler.callbacks.insert(0, _EpochEnds(run.epoch_ends))


class _WholeRun:
    """Every step's batch in equal parts, which accelerate deals to the processes in turn."""

    def __init__(self, args: TrainingArguments, samples: int, schedule: Schedule) -> None:
        seed = args.seed if args.data_seed is None else args.data_seed
        self._parts = args.world_size * args.gradient_accumulation_steps
        drop_last = args.dataloader_drop_last
        self._order = BatchOrder(samples, schedule, False, drop_last, seed, self._parts)
        self.steps, self.epoch_ends = args.max_steps, []
        for place in self._order.walk():
            if self.steps <= 0 and place.epoch + place.offset / samples >= args.num_train_epochs:
                self.steps = place.step
            if not place.offset:
                self.epoch_ends.append(place.step)
                if 0 < self.steps <= place.step:
                    break

    def __len__(self) -> int:
        return self.steps * self._parts

    def __iter__(self) -> Iterator[list[int]]:
        for batch in map(self._order.batch, islice(self._order.walk(), self.steps)):
            yield from (batch[part :: self._parts].tolist() for part in range(self._parts))


class _EpochEnds(TrainerCallback):
    """Counts the real epochs, and evaluates, saves and logs at their ends if asked to."""

    def __init__(self, ends: list[int]) -> None:
        self._ends = ends

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object
    ) -> None:
        step = state.global_step
        epoch = bisect_left(self._ends, step)
        start, end = self._ends[epoch - 1 : epoch + 1]
        state.epoch = epoch - (end - step) / (end - start)
        if step == end and step < state.max_steps:
            DefaultFlowCallback().on_epoch_end(args, state, control)
