"""One pass of a scheduled sampler, which moves it only as batches reach the training loop."""

import math
import warnings
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from .._header import StateDict
from .._optim.unwrap import find_clipping
from .batch_order import BatchOrder, Place
from .delivery import Reader, accelerate_optimizers

STALE_ITERATOR = (
    "a loader's iterator had read ahead before its ScheduledBatchSampler was moved, so it goes on "
    "from the old place; load the sampler's state before making the iterator"
)
NOT_RESUMED = (
    "the optimizer was resumed, but its ScheduledBatchSampler starts at step 0. To resume the "
    "schedule, call accelerator.register_for_checkpointing(sampler) before saving and loading, "
    "or loader.set_epoch(epoch) before each epoch"
)


@dataclass
class Cursor:
    """All that changes in a sampler."""

    place: Place
    began: Place | None = None  # where the running iteration began
    tracked: Place | None = None  # the loop's own place, while a user's wrapper reads ahead of it

    def go_to(self, place: Place) -> None:
        """Move to a place, and forget any iteration."""
        self.place, self.began, self.tracked = place, None, None


class Iteration(Iterator[list[int]]):
    """The rest of an epoch, from where the cursor is when the first batch is drawn."""

    def __init__(self, order: BatchOrder, rank: int, cursor: Cursor) -> None:
        self._order, self._rank, self._cursor = order, rank, cursor
        self._reader: Reader | None = None  # only if it reads ahead
        self._began: Place | None = None
        self._drawn = cursor.place
        self._epoch: int | None = None
        self._undelivered: deque[tuple[int, Place]] = deque()  # an item, and the place after it
        self._filling: Iterator[Place] = iter(())
        self._has_moved = False

    def __next__(self) -> list[int]:
        if self._began is None:
            self._begin()
        place = self._drawn
        if place.epoch != self._epoch:
            if self._reader is None:
                self._end()
            return self._samples_of_rank(next(self._filling))
        self._drawn = self._order.following(place)
        if self._reader is None:
            self._move(self._drawn)
        else:
            self._undelivered.append((self._reader.current_item(), self._drawn))
        return self._samples_of_rank(place)

    def __del__(self) -> None:
        self._end()

    def state_dict(self) -> StateDict:
        """Return the place of the next batch to draw. torchdata saves it with each batch."""
        place = self._cursor.place if self._began is None else self._drawn
        return {**place._asdict(), "own_epoch": self._epoch}

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Go on from there. After an epoch's last batch, nothing is left of that epoch."""
        self._cursor.go_to(Place._make(state_dict[name] for name in Place._fields))
        self._epoch = state_dict["own_epoch"]

    def _begin(self) -> None:
        cursor, reader = self._cursor, Reader.find()
        if reader is not None and reader.skips:
            cursor.go_to(self._order.start_of(cursor.place.epoch))
        elif reader is not None and reader.under_accelerate and not cursor.place.step:
            _warn_unless_run_is_new()
        # A copy, whose identity tells the running iteration from an abandoned one.
        self._began = self._drawn = Place(*cursor.place)
        self._epoch = cursor.place.epoch if self._epoch is None else self._epoch
        if reader is not None and reader.reads_ahead:
            self._reader = reader
            reader.watch(self._deliver)
        if reader is not None and reader.turn_length > 1 and cursor.place.offset:
            # The last round of an epoch is filled up with its first batches, after a resume too.
            missing = -self._order.batches_left(cursor.place) % reader.turn_length
            self._filling = islice(self._order.walk(self._order.start_of(self._epoch)), missing)

    def _samples_of_rank(self, place: Place) -> list[int]:
        return self._order.batch(place)[self._rank :: self._order.world_size].tolist()

    def _deliver(self, items: float) -> None:
        while self._undelivered and self._undelivered[0][0] < items:
            self._move(self._undelivered.popleft()[1])
        if items == math.inf:
            self._end()

    def _move(self, place: Place) -> None:
        cursor = self._cursor
        if not self._has_moved and cursor.place != self._began:
            warnings.warn(STALE_ITERATOR, RuntimeWarning, stacklevel=2)
        cursor.place, cursor.began, self._has_moved = place, self._began, True

    def _end(self) -> None:
        if self._cursor.began is self._began:
            self._cursor.began = None


def _warn_unless_run_is_new() -> None:
    clippings = filter(None, map(find_clipping, accelerate_optimizers()))
    if any(clipping.active_backend is None and clipping.stats.steps for clipping in clippings):
        warnings.warn(NOT_RESUMED, RuntimeWarning, stacklevel=2)
