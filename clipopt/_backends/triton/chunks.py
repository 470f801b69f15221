"""A step's tensors cut into *chunks*, each the work of one program of a kernel."""

from itertools import groupby
from typing import NamedTuple

import torch

from ..._methods.rule import Bucket
from ..pointer_table import PointerTable
from ..tracing import Lanes

BLOCK_LENGTH = 1024  # elements that a program holds at once
MIN_CHUNK_LENGTH = 8 * BLOCK_LENGTH
MAX_FULL_CHUNKS = 4096  # a larger model gets longer chunks, so the tables do not grow with it


class LaunchGroup(NamedTuple):
    """The chunks of one device and dtype, which one launch takes."""

    device: torch.device
    dtype: torch.dtype
    chunks: slice


class Chunks:
    """Lists of integers, which hold while the lanes and the addresses do."""

    def __init__(self, lanes: Lanes, buckets: list[Bucket], tables: list[PointerTable]) -> None:
        self.lanes, self.tables = lanes, tables
        self.lengths = self.by_lane([table.lengths for table in tables])
        self.sample_offsets = {
            lanes.of_bucket[i].start + place: offsets
            for i, bucket in enumerate(buckets)
            for place, offsets in bucket.sample_offsets.items()
        }
        self.lane: list[int] = []
        self.start: list[int] = []
        self.end: list[int] = []
        self.launch_groups: list[LaunchGroup] = []
        spans = self._cut()
        # The chunks of each row of norms. The last row is the whole model.
        rows = [
            row
            for bucket, of_tensors in zip(buckets, spans, strict=True)
            for row in (of_tensors if bucket.per_tensor else [_joined(of_tensors)])
        ]
        self.first_of_row = [*(row.start for row in rows), 0]
        self.end_of_row = [*(row.stop for row in rows), len(self.lane)]

    def addresses(self, column: str | None) -> list[int]:
        """Return each lane's address in a column other than the gradients, or 0."""
        return self.by_lane([table.addresses.get(column or "") for table in self.tables])

    def by_lane(self, of_buckets: "list[list[int] | None]") -> list[int]:
        """Join one list for each bucket. ``None`` stands for zeros."""
        joined: list[int] = []
        for i in self.lanes.order:
            joined += of_buckets[i] or [0] * len(self.tables[i].lengths)
        return joined

    def _cut(self) -> list[list[range]]:
        """Make the chunks, and return those of each tensor of each bucket."""
        blocks = -(-sum(self.lengths) // (MAX_FULL_CHUNKS * BLOCK_LENGTH))
        longest = max(blocks * BLOCK_LENGTH, MIN_CHUNK_LENGTH)
        places = [(table.device, table.dtype) for table in self.tables]
        spans: list[list[range]] = [[] for _ in places]
        order = sorted(range(len(places)), key=lambda i: repr(places[i]))
        for place, members in groupby(order, places.__getitem__):
            first = len(self.lane)
            for i in members:
                first_lane = self.lanes.of_bucket[i].start
                for lane, length in enumerate(self.tables[i].lengths, first_lane):
                    starts = range(0, length, longest)
                    spans[i].append(range(len(self.lane), len(self.lane) + len(starts)))
                    self.lane += [lane] * len(starts)
                    self.start += starts
                    self.end += [min(start + longest, length) for start in starts]
            if first < len(self.lane):
                self.launch_groups.append(LaunchGroup(*place, slice(first, len(self.lane))))
        return spans


def _joined(spans: list[range]) -> range:
    return range(spans[0].start, spans[-1].stop)
