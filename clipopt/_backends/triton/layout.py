"""Where each tensor of a step stands in the tables that the kernels read.

Buckets that differ only in their numbers are of one `Kind`, and are decided on together, so that a
hundred groups cost no more than one. Each tensor has a *lane*: its index in every table. The
lanes of a kind are adjacent, and so are those of a device and dtype. A tensor is cut into
*chunks*, each the work of one program.
"""

from itertools import groupby
from typing import Any, NamedTuple

import torch

from ..._rules.rule import Settings
from ..backend import Bucket
from ..pointer_table import PointerTable

BLOCK_LENGTH = 1024  # elements that a program holds at once
MIN_CHUNK_LENGTH = 8 * BLOCK_LENGTH
MAX_FULL_CHUNKS = 4096  # a larger model gets longer chunks, so the tables do not grow with it


class Kind(NamedTuple):
    """All about a bucket that the formulas may branch on, and where it is."""

    device: torch.device
    dtype: torch.dtype
    columns: tuple[str, ...]
    flags: tuple[Any, ...]


def kind_of(bucket: Bucket, settings: Settings) -> Kind:
    """Return the kind of a bucket."""
    of_bucket = bucket.per_tensor, bucket.late, bucket.idle, bucket.frozen
    of_group = settings.auto, settings.mode, settings.keeps_history, settings.averages
    switches = [it for it in settings.own if type(it) is not float]
    flags = (*of_bucket, "missed" in bucket.states[0], *of_group, settings.widens, *switches)
    return Kind(bucket.tensors[0].device, bucket.tensors[0].dtype, tuple(bucket.columns), flags)


class Site(NamedTuple):
    """The chunks of one device and dtype, which one launch takes."""

    device: torch.device
    dtype: torch.dtype
    chunks: slice


class Layout:
    """Lists of integers, which hold while the buckets, their kinds and their addresses do."""

    def __init__(
        self, buckets: list[Bucket], kinds: list[Kind], tables: list[PointerTable]
    ) -> None:
        self.built_from = kinds, [bucket.group for bucket in buckets], tables
        # Sorted, so that the same kinds always lead to the same kernel.
        self.kinds = sorted(set(kinds), key=repr)
        self.members = [[at for at, it in enumerate(kinds) if it == kind] for kind in self.kinds]
        self.order = [at for members in self.members for at in members]
        self.lanes: dict[int, slice] = {}
        self.lengths: list[int] = []
        for at in self.order:
            self.lanes[at] = slice(len(self.lengths), len(self.lengths) + len(tables[at].lengths))
            self.lengths += tables[at].lengths
        self.groups = [buckets[at].group for at in self.order for _ in tables[at].lengths]
        self.sample_offsets = {
            self.lanes[at].start + index: offsets
            for at in self.order
            for index, offsets in buckets[at].sample_offsets.items()
        }
        self._tables = tables
        self._cut_into_chunks(kinds)
        self._number_rows(buckets)

    def lanes_of_kind(self, index: int) -> slice:
        """Return the lanes of a kind."""
        members = self.members[index]
        return slice(self.lanes[members[0]].start, self.lanes[members[-1]].stop)

    def addresses(self, column: str | None) -> list[int]:
        """Return each lane's address in a column other than the gradients, or 0."""
        return self.by_lane([table.addresses.get(column or "") for table in self._tables])

    def by_lane(self, of_buckets: list[list[int] | None]) -> list[int]:
        """Join one list for each bucket. ``None`` stands for zeros."""
        joined: list[int] = []
        for at in self.order:
            joined += of_buckets[at] or [0] * len(self._tables[at].lengths)
        return joined

    def _cut_into_chunks(self, kinds: list[Kind]) -> None:
        blocks = -(-sum(self.lengths) // (MAX_FULL_CHUNKS * BLOCK_LENGTH))
        longest = max(blocks * BLOCK_LENGTH, MIN_CHUNK_LENGTH)
        self.chunk_tensor: list[int] = []
        self.chunk_start: list[int] = []
        self.chunk_end: list[int] = []
        self._first_chunk = [0]  # of each lane, and then the number of chunks
        for lane, length in enumerate(self.lengths):
            starts = range(0, length, longest)
            self.chunk_tensor += [lane] * len(starts)
            self.chunk_start += starts
            self.chunk_end += [min(start + longest, length) for start in starts]
            self._first_chunk.append(len(self.chunk_tensor))
        self.sites = []
        for place, members in groupby(self.order, lambda at: (kinds[at].device, kinds[at].dtype)):
            lanes = [self.lanes[at] for at in members]
            chunks = slice(self._first_chunk[lanes[0].start], self._first_chunk[lanes[-1].stop])
            if chunks.start < chunks.stop:
                self.sites.append(Site(*place, chunks))

    def _number_rows(self, buckets: list[Bucket]) -> None:
        """Give the rows the order of the other backends, which another rank may be running."""
        self.rows = [0] * len(self.lengths)
        self.row_counts: list[int] = []
        spans: list[range] = []
        for at, bucket in enumerate(buckets):
            lanes = range(self.lanes[at].start, self.lanes[at].stop)
            own = [range(it, it + 1) for it in lanes] if bucket.per_tensor else [lanes]
            for span in own:
                self.rows[span.start : span.stop] = [len(spans)] * len(span)
                spans.append(span)
            self.row_counts.append(len(own))
        spans.append(range(len(self.lengths)))  # the last row is the whole model
        self.first_chunk = [self._first_chunk[span.start] for span in spans]
        self.end_chunk = [self._first_chunk[span.stop] for span in spans]
