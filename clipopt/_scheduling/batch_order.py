"""Which samples each batch of a scheduled run has. Nothing here has state."""

import hashlib
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..schedules import Schedule
from .batch_size import checked_size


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
