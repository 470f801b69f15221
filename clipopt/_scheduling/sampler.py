"""Batches of scheduled sizes for a ``DataLoader``."""

from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any, TypeVar

from torch.utils.data import DataLoader, Sampler

from .. import _checks
from .._header import StateDict, check_header, header
from ..schedules import Schedule
from .batch_order import BatchOrder, Place
from .iteration import Cursor, Iteration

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
