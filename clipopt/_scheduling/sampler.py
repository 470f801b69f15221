"""Batches of scheduled sizes for a ``DataLoader``."""

import hashlib
import math
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Sampler

from .. import _checks
from .._checks import StateDict, check_header, header
from .._torch_compat import callers, is_loader_iterator
from ..schedules import Schedule
from .batch_size import checked_size

# Which samples each batch of a scheduled run has. Nothing here has state.


class Place(NamedTuple):
    """Where a batch begins. The fields are keys of a checkpoint."""

    step: int = 0
    epoch: int = 0
    offset: int = 0  # samples drawn in this epoch, by all ranks


class BatchOrder(NamedTuple):
    """The arguments of `ScheduledBatchSampler` that are the same on every rank."""

    rows: int
    schedule: Schedule
    replacement: bool
    drop_last: bool
    seed: int
    world_size: int

    def following(self, place: Place) -> Place:
        """Return the place of the next batch."""
        step, offset = place.step + 1, place.offset + self._size(place.step)
        needed = self._size(step) if self.drop_last and not self.replacement else 1
        if offset + needed > self.rows:
            return Place(step, place.epoch + 1, 0)
        return Place(step, place.epoch, offset)

    def walk(self, place: Place = Place()) -> Iterator[Place]:  # noqa: B008 (immutable)
        """Yield this place and every later one."""
        while True:
            yield place
            place = self.following(place)

    def start_of(self, epoch: int) -> Place:
        """Return the place of an epoch's first batch."""
        return next(later for later in self.walk() if later.epoch == epoch)

    def batches_left(self, place: Place) -> int:
        """Return the number of batches from here to the end of the epoch."""
        end = next(later for later in self.walk(place) if later.epoch > place.epoch)
        return end.step - place.step

    def batch(self, place: Place) -> Tensor:
        """Return the samples of all ranks. Rank ``r`` takes every ``world_size``-th, from ``r``."""
        size = self._size(place.step)
        if self.replacement:
            return torch.randint(self.rows, (size,), **_randomness(self.seed, place.step))
        size = self._fill_ranks(min(size, self.rows - place.offset))
        places = torch.arange(place.offset, place.offset + size, device="cpu") % self.rows
        return _shuffle(self.rows, self.seed, place.epoch)[places]

    def _size(self, step: int) -> int:
        return self._fill_ranks(checked_size(self.schedule, step))

    def _fill_ranks(self, size: int) -> int:
        return size + -size % self.world_size


@lru_cache(maxsize=2)
def _shuffle(rows: int, seed: int, epoch: int) -> Tensor:
    return torch.randperm(rows, **_randomness(seed, epoch))


def _randomness(seed: int, count: int) -> dict[str, Any]:
    # With seed + count, runs of neighbouring seeds would share their batches.
    digest = hashlib.blake2b(f"{seed} {count}".encode(), digest_size=7).digest()
    generator = torch.Generator().manual_seed(int.from_bytes(digest, "little"))
    return {"generator": generator, "device": "cpu"}


# One pass of a scheduled sampler, which moves it only as batches reach the training loop.
#
# A loader's workers and accelerate read ahead, and Lightning and torchdata drop iterators that have
# done so. Nothing public tells a sampler, so this module looks at the loader that is reading it.
# All private names of loaders are here; tests/scheduling and tests/frameworks cover each.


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


# The sampler itself.

Item = TypeVar("Item")
_Place = Place  # the name in pickles of format 1


class ScheduledBatchSampler(Sampler[list[int]]):
    """A ``batch_sampler`` whose batch ``k``, counted across epochs, has ``schedule(k)`` samples.

    Each iteration runs from the current place to the end of its epoch. The place moves when a
    batch reaches the loop, so reading ahead, or making and dropping an iterator, changes nothing.

    Args:
        data: The data set, or its length.
        schedule: A function from the step to the batch size over all ranks.
        replacement: Draw with replacement, as in the paper; an epoch ends once it has drawn as
            many samples as there are. Otherwise each epoch is a shuffle, with a short last batch.
        drop_last: Leave out that short batch, unless it is the epoch's only one.
        seed: The same on every rank.
        rank: This process's number.
        world_size: How many processes share each batch. They get equal parts, so the size is
            rounded up to a multiple, and a last batch is filled from the start of the shuffle.

    Example:
        >>> sampler = ScheduledBatchSampler(10, lambda step: step + 2)
        >>> [len(batch) for batch in sampler], [len(batch) for batch in sampler]
        ([2, 3, 4, 1], [6, 4])
    """

    # There is no batch_size attribute: accelerate would read it once, and drop other sizes.

    def __init__(
        self,
        data: Sized | int,
        schedule: Schedule,
        *,
        replacement: bool = False,
        drop_last: bool = False,
        seed: int = 0,
        rank: int = 0,
        world_size: int = 1,
    ) -> None:
        _checks.require(callable(schedule), "schedule", schedule, "a function from step to size")
        length = len(data) if isinstance(data, Sized) else data
        self.rows = _checks.integer("the length of data", length)
        self.schedule = schedule
        self.replacement = _checks.flag("replacement", replacement)
        self.drop_last = _checks.flag("drop_last", drop_last)
        self.seed = _checks.integer("seed", seed, least=0)
        self.world_size = _checks.integer("world_size", world_size)
        self.rank = _checks.integer("rank", rank, least=0)
        _checks.require(rank < world_size, "rank", rank, f"below world_size ({world_size})")
        self._cursor = Cursor(Place())

    @property
    def epoch(self) -> int:
        """The epoch of the next batch."""
        return self._place.epoch

    @property
    def step(self) -> int:
        """The number of the next batch."""
        return self._place.step

    @property
    def sampler(self) -> "ScheduledBatchSampler":
        """Itself. This is where Lightning and accelerate look for `set_epoch`."""
        return self

    def __iter__(self) -> Iterator[list[int]]:
        return Iteration(self._order, self.rank, self._cursor)

    def __len__(self) -> int:
        """Return the number of batches of the running iteration, or else of the next one."""
        return self._order.batches_left(self._cursor.began or self._cursor.place)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cursor": None, "_place": tuple(self._place)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._cursor = Cursor(Place(*vars(self).pop("_place")))

    def track(self, loader: Iterable[Item]) -> Iterator[Item]:
        """Iterate over a loader of this sampler, and count only the batches that reach the loop.

        Use it around a wrapper of your own that reads ahead. The loaders of torch, torchdata and
        accelerate need no tracking.
        """
        cursor = self._cursor
        cursor.tracked = None if isinstance(loader, DataLoader) else cursor.place
        try:
            for item in loader:
                cursor.tracked = cursor.tracked and self._order.following(cursor.tracked)
                yield item
        finally:
            cursor.go_to(self._place)

    def seek(self, step: int) -> None:
        """Make batch number ``step`` the next one."""
        step = _checks.integer("step", step, least=0)
        self._cursor.go_to(next(islice(self._order.walk(), step, None)))

    def set_epoch(self, epoch: int) -> None:
        """Move a new sampler to the start of an epoch, to resume. Any other keeps its place."""
        if _checks.integer("epoch", epoch, least=0) and not self.step:
            self._cursor.go_to(self._order.start_of(epoch))

    def state_dict(self) -> StateDict:
        """Return the place of the next batch."""
        place = self._place._asdict()
        return {**header("ScheduledBatchSampler"), **place, "rows": self.rows, "seed": self.seed}

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Go to the saved place, with the saved seed. The number of ranks may differ."""
        check_header(state_dict, "ScheduledBatchSampler", (*Place._fields, "rows", "seed"))
        if state_dict["rows"] != self.rows:
            raise ValueError(f"the state dict is for {state_dict['rows']} samples, not {self.rows}")
        names = (*Place._fields, "seed")
        *place, self.seed = (_checks.integer(name, state_dict[name], least=0) for name in names)
        self._cursor.go_to(Place(*place))

    @property
    def _order(self) -> BatchOrder:
        return BatchOrder._make(getattr(self, name) for name in BatchOrder._fields)

    @property
    def _place(self) -> Place:
        return self._cursor.tracked or self._cursor.place


def scheduled_sampler_of(loader: Any) -> ScheduledBatchSampler | None:
    """Return a loader's scheduled sampler, inside any of accelerate's wrappers."""
    found = getattr(loader, "batch_sampler", None)
    while isinstance(found, Sampler) and not isinstance(found, ScheduledBatchSampler):
        found = getattr(found, "batch_sampler", None)
    return found if isinstance(found, ScheduledBatchSampler) else None


def batches_left(sampler: ScheduledBatchSampler, is_under_way: bool) -> int:
    """Return the batches to the end of the epoch: none, if one under way has had its last."""
    place = sampler._place
    return 0 if is_under_way and not place.offset else sampler._order.batches_left(place)


@contextmanager
def keeping_place(loader: Any) -> Iterator[None]:
    """Let a loader be read on the side, without moving its scheduled sampler on."""
    sampler = scheduled_sampler_of(loader)
    if sampler is None:
        yield
        return
    cursor, sampler._cursor = sampler._cursor, replace(sampler._cursor)
    try:
        yield
    finally:
        sampler._cursor = cursor
