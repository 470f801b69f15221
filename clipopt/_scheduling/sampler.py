"""Batches of scheduled sizes for a ``DataLoader``."""

import hashlib
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils.data import Sampler

from .. import _checks
from .._versions import StateDict, check_marks, marks
from ..schedules import Schedule
from .batch_size import checked_size

Item = TypeVar("Item")


class _Place(NamedTuple):
    step: int = 0
    epoch: int = 0
    offset: int = 0  # samples drawn in this epoch, by all ranks


class ScheduledBatchSampler(Sampler[list[int]]):
    """A ``batch_sampler`` whose batch ``k``, counted across epochs, has ``schedule(k)`` rows.

    Batches depend only on the arguments, so workers that read ahead change nothing. Each
    iteration runs from the current place to the end of its epoch; ``set_epoch`` is not needed.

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
        self.rows = _checks.integer(
            "the length of data", len(data) if isinstance(data, Sized) else data
        )
        self.schedule = schedule
        self.replacement = _checks.flag("replacement", replacement)
        self.drop_last = _checks.flag("drop_last", drop_last)
        self.seed = _checks.integer("seed", seed, least=0)
        self.world_size = _checks.integer("world_size", world_size)
        self.rank = _checks.integer("rank", rank, least=0)
        _checks.require(rank < world_size, "rank", rank, f"below world_size ({world_size})")
        self._place = _Place()
        self._consumed: _Place | None = None  # behind _place while workers read ahead
        self._began: _Place | None = None
        self._iteration: object = None  # an abandoned one must not end a later one

    @property
    def epoch(self) -> int:
        """The epoch of the next batch."""
        return (self._consumed or self._place).epoch

    @property
    def step(self) -> int:
        """The number of the next batch."""
        return (self._consumed or self._place).step

    def __iter__(self) -> Iterator[list[int]]:
        self._began = began = self._place
        self._iteration = iteration = object()
        try:
            for place, following in self._walk(began):
                self._place = following
                yield self._indices(place)
        finally:
            if self._consumed is None and self._iteration is iteration:
                self._began = None

    def __len__(self) -> int:
        """Return the number of batches of the running iteration, or else of the next one."""
        return sum(1 for _ in self._walk(self._began or self._place))

    def track(self, loader: Iterable[Item]) -> Iterator[Item]:
        """Iterate over a loader of this sampler, and count only the batches that reach the loop.

        Use it to save in mid-epoch, or to leave the loop early, when the loader has workers.
        """
        self._consumed = self._place
        try:
            for item in loader:
                self._consumed = self._following(self._consumed)
                yield item
        finally:
            self._go_to(self._consumed or self._place)

    def seek(self, step: int) -> None:
        """Make batch number ``step`` the next one."""
        place = _Place()
        for _ in range(_checks.integer("step", step, least=0)):
            place = self._following(place)
        self._go_to(place)

    def state_dict(self) -> StateDict:
        """Return the place of the next batch. With workers, iterate by `track`."""
        place = (self._consumed or self._place)._asdict()
        return {**marks("ScheduledBatchSampler"), **place, "rows": self.rows, "seed": self.seed}

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Go to the saved place, with the saved seed. The number of ranks may differ."""
        check_marks(state_dict, "ScheduledBatchSampler", (*_Place._fields, "rows", "seed"))
        if state_dict["rows"] != self.rows:
            raise ValueError(f"the state dict is for {state_dict['rows']} samples, not {self.rows}")
        *place, self.seed = (
            _checks.integer(name, state_dict[name], least=0) for name in (*_Place._fields, "seed")
        )
        self._go_to(_Place(*place))

    def _go_to(self, place: _Place) -> None:
        self._place, self._consumed, self._began = place, None, None

    def _walk(self, place: _Place) -> Iterator[tuple[_Place, _Place]]:
        epoch = place.epoch
        while place.epoch == epoch:
            following = self._following(place)
            yield place, following
            place = following

    def _following(self, place: _Place) -> _Place:
        step, offset = place.step + 1, place.offset + self._size(place.step)
        needed = self._size(step) if self.drop_last and not self.replacement else 1
        if offset + needed > self.rows:
            return _Place(step, place.epoch + 1, 0)
        return _Place(step, place.epoch, offset)

    def _size(self, step: int) -> int:
        return self._fill_ranks(checked_size(self.schedule, step))

    def _fill_ranks(self, size: int) -> int:
        return size + -size % self.world_size

    def _indices(self, place: _Place) -> list[int]:
        size = self._size(place.step)
        if self.replacement:
            batch = torch.randint(self.rows, (size,), **_randomness(self.seed, place.step))
        else:
            size = self._fill_ranks(min(size, self.rows - place.offset))
            places = torch.arange(place.offset, place.offset + size, device="cpu") % self.rows
            batch = _shuffle(self.rows, self.seed, place.epoch)[places]
        return batch[self.rank :: self.world_size].tolist()


@lru_cache(maxsize=2)
def _shuffle(rows: int, seed: int, epoch: int) -> Tensor:
    return torch.randperm(rows, **_randomness(seed, epoch))


def _randomness(seed: int, count: int) -> StateDict:
    # With seed + count, runs of neighbouring seeds would share their batches.
    digest = hashlib.blake2b(f"{seed} {count}".encode(), digest_size=7).digest()
    generator = torch.Generator().manual_seed(int.from_bytes(digest, "little"))
    return {"generator": generator, "device": "cpu"}


@contextmanager
def keeping_place(loader: Any) -> Iterator[None]:
    """Let a loader be read on the side, without moving its scheduled sampler on."""
    sampler = getattr(loader, "batch_sampler", None)
    before = dict(vars(sampler)) if isinstance(sampler, ScheduledBatchSampler) else None
    try:
        yield
    finally:
        if before is not None:
            vars(sampler).update(before)
