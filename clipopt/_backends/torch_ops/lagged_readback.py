"""Which optional work a step needs, found without a host sync.

Three parts of a step are seldom needed: measuring distances, restarting, and adopting the user's
edits of the weights. The torch backend can leave them out only if the host knows that they are not
due. On a CPU it reads the counters. Elsewhere each step copies back its stage, its step within the
stage, and whether it saw an edit. The copy is read two steps later, when it has long arrived. The
lag is fixed, so runs repeat exactly.
"""

from collections import deque
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._methods.rule import Bucket, State
from ..._methods.stages import Stages, is_stage_over
from ..._methods.threshold import is_distance_due
from ..._torch_compat import version_of
from .. import host
from ..backend import WorkFlags
from ..host import can_read
from ..table import Fields

LAG = 2  # steps
EDIT_MEMORY = 1000  # steps for which one edit makes more of them expected


class Position(NamedTuple):
    """Where a run is."""

    stage: int
    stage_steps: int


class LaggedReadback:
    """One run's reports from the device. All of it may be lost at any time, at a cost in speed."""

    def __init__(self, counts: Fields) -> None:
        self._counts = counts
        self._reports: deque[host.Download] = deque()
        self._position: Position | None = None  # before the steps of the unread reports
        self._column: Any = None  # the record's counts, while nothing but a step has touched it
        self._versions: list[int] | None = None
        self._expects_edits_for = 0
        self._is_trusted = True

    def look(self, record: State, buckets: list[Bucket], stages: Stages | None) -> WorkFlags:
        """Return the work flags of the step that is about to be taken."""
        column = record[self._counts.key]
        if can_read(column):
            counts = self._counts.copy(record)
            self._start(Position(counts["stage"], counts["stage_steps"]))
            if not counts["steps"]:
                self._expects_edits_for = 0
        elif column is not self._column or host.is_capturing(column.device):
            self._start(None)
        elif len(self._reports) == LAG:
            self._read(self._reports.popleft(), stages)
        is_announced = self._versions is not None and self._versions != _versions(buckets)
        edits = self._expects_edits_for > 0 or is_announced
        if self._position is None:
            return WorkFlags()
        possible = [self._position]
        for _ in self._reports:  # each of those steps may have been skipped
            possible.append(_advanced(possible[-1], stages))
        has_own_clock = any(bucket.late for bucket in buckets)
        distance = any(is_distance_due(position.stage_steps) for position in possible)
        restart = any(_advanced(position, stages).stage != position.stage for position in possible)
        # A restart overwrites the parameter, and with it any edit that is still waiting there.
        return WorkFlags(has_own_clock or distance, restart, edits or restart)

    def note(self, record: State, buckets: list[Bucket], largest_edit: Tensor | None) -> None:
        """Ask for the report of a step that has been queued."""
        column, self._column = record[self._counts.key], None
        # Only weights and their state give optional work, and a clipper has neither.
        is_useful = self._is_trusted and any("param" in bucket.columns for bucket in buckets)
        if is_useful and not can_read(column) and host.can_download(column):
            stage, counter = (self._counts.get(record, name) for name in Position._fields)
            saw_edit = counter * 0 if largest_edit is None else largest_edit.ne(0).long()
            report = torch.stack([stage, counter, saw_edit])
            self._reports.append(host.Download(report))
            self._column, self._versions = column, _versions(buckets)
            self._expects_edits_for -= 1

    def _start(self, position: Position | None) -> None:
        self._reports.clear()
        self._position, self._versions, self._expects_edits_for = position, None, LAG + 1

    def _read(self, report: host.Download, stages: Stages | None) -> None:
        numbers, before = report.wait(), self._position
        if numbers is None:  # tensors with no values can be neither skipped nor edited
            self._position = before and _advanced(before, stages)
            return
        stage, stage_steps, saw_edit = numbers
        self._position = Position(stage, stage_steps)
        if saw_edit:
            self._expects_edits_for = EDIT_MEMORY
        if before is not None and self._position not in (before, _advanced(before, stages)):
            # The record was changed in place, or this device's copies cannot be relied on.
            self._is_trusted = False
            self._start(None)


def _advanced(position: Position, stages: Stages | None) -> Position:
    stage, stage_steps = position.stage, position.stage_steps + 1
    is_over = stages is not None and is_stage_over(stages, stage, stage_steps)
    return Position(stage + 1, 0) if is_over else Position(stage, stage_steps)


def _versions(buckets: list[Bucket]) -> list[int]:
    """Return numbers that every edit changes, except one through ``.data``."""
    return [version_of(param) for bucket in buckets for param in bucket.params]
