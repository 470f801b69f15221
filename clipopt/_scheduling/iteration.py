"""One pass of a scheduled sampler, which moves it only as batches reach the training loop.

A loader's workers and accelerate read ahead, and Lightning and torchdata drop iterators that have
done so. Nothing public tells a sampler, so this module looks at the loader that is reading it.
All private names of loaders are here; tests/scheduling and tests/frameworks cover each.
"""

import math
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

from .._header import StateDict
from .._torch_compat import callers, is_loader_iterator
from .batch_order import BatchOrder, Place


class Reader:
    """The ``DataLoader`` iterator that is asking for a batch, and the wrappers around it.

    Attributes:
        under_accelerate: accelerate holds one item back, to know which is the last.
        skips: A wrapper drops the batches of this epoch that came before a checkpoint.
        turn_length: accelerate repeats the first batches until their number is a multiple of this.
    """

    def __init__(self, iterator: Any, wrappers: dict[str, Any]) -> None:
        self._iterator = weakref.ref(iterator)  # a strong reference would keep its workers alive
        self._has_workers = iterator._num_workers > 0
        self._first_item = self._next_item()
        self.under_accelerate = "DataLoaderShard" in wrappers
        self.skips = "SkipBatchSampler" in wrappers or isinstance(iterator._sampler_iter, islice)
        shard = wrappers.get("BatchSamplerShard")
        fills = shard is not None and shard.even_batches and not shard.drop_last
        self.turn_length: int = shard.num_processes if shard is not None and fills else 1

    @classmethod
    def find(cls) -> "Reader | None":
        """Return the reader of the calling sampler, or ``None`` if it is read directly."""
        iterator, wrappers = None, {}
        for frame in callers("torch.utils.data", "torchdata", "accelerate.data_loader"):
            owner = frame.f_locals.get("self")
            wrappers[type(owner).__name__] = owner
            if iterator is None and is_loader_iterator(owner):
                iterator = owner
        return None if iterator is None else cls(iterator, wrappers)

    @property
    def reads_ahead(self) -> bool:
        """Whether a batch is drawn some time before the loop gets it."""
        return self._has_workers or self.under_accelerate

    def current_item(self) -> int:
        """Return the number of the loader's item for which batches are being drawn."""
        return self._next_item() - self._first_item

    def watch(self, on_items: Callable[[float], None]) -> None:
        """Report how many items the loop has had, at each one; infinity when there are no more."""
        iterator = self._iterator()
        # With no workers, the call that fetches the first item is already under way.
        counter = _ItemCounter(on_items, (not self._has_workers) - self.under_accelerate)
        vars(iterator)["_next_data"] = partial(counter.fetch, self._iterator)

    def _next_item(self) -> int:
        iterator: Any = self._iterator()
        return iterator._send_idx if self._has_workers else iterator._num_yielded


class _ItemCounter:
    def __init__(self, on_items: Callable[[float], None], items: int) -> None:
        self._on_items, self._items = on_items, items

    def fetch(self, reference: Callable[[], Any]) -> Any:
        iterator = reference()
        try:
            item = type(iterator)._next_data(iterator)
        except StopIteration:
            self._on_items(float("inf"))
            raise
        except Exception:
            self._count()  # the loader goes on with the next item
            raise
        self._count()
        return item

    def _count(self) -> None:
        self._items += 1
        self._on_items(self._items)


STALE_ITERATOR = (
    "a loader's iterator had read ahead before its ScheduledBatchSampler was moved, so it goes on "
    "from the old place; load the sampler's state before making the iterator"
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
