"""A step on the torch backend, which evaluates the formulas on scalars that stay on the device."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._backends.host import can_wait_for
from .._backends.table import Table, Tables
from .._backends.torch_ops import TorchBackend
from .._interfaces.backend import Decision
from .._state import records
from .._state.records import BucketRecords, RunRecords
from .decision import BucketInputs, StepPlan
from .request import Request


class TorchStep(TorchBackend):
    """The backend, with the plan of a request and the tables that its records came from."""

    def __init__(self, request: Request) -> None:
        super().__init__(request, request.work.edits)
        rule, groups, buckets = request.rule, request.settings, request.buckets
        layout, dtype = records.layout_of(rule), self._like.dtype
        self._tables = tables = Tables.of(request, layout, range(len(buckets)), self.name, dtype)
        self._blocks = {
            index: tables.tensor.values[:, first : first + len(buckets[index].states)]
            for index, first in tables.first_column.items()
        }
        self._differing, inputs = self._buckets_that_differ(), []
        for index, bucket in enumerate(buckets):
            settings = self.place_settings(groups[bucket.group])
            if bucket.to_precondition is None:
                settings = replace(settings, precondition=None)
            has_state = records.has_rule_state(bucket.states[0])
            old = BucketRecords()
            for name, kind in records.of_tensor(rule, settings, has_state, bucket.late).items():
                rows = _rows_of(tables.tensor, self._blocks[index], kind._fields)
                is_shared = name == "scalars" and index not in self._differing
                setattr(old, name, kind._make((rows[:, 0] if is_shared else rows).unbind()))
            inputs.append(BucketInputs(settings, bucket.per_tensor, self.roles(bucket), old))
        plan = StepPlan(rule, groups, request.stages, self._run_records(request), inputs)
        plan.is_wanted = (request.highest_lr > 0.0) & (self.overflow() == 0.0)
        plan.first_threshold = self.place(request.first_threshold)
        plan.measures_distance &= request.work.distance
        self.plan = plan

    def store(self, decision: Decision) -> None:
        """Write the new records to the tables."""
        (of_run, of_buckets), tables = decision.records, self._tables
        for table in (tables.counts, tables.run):
            self._write(table, table.values, of_run)
        for index, block in self._blocks.items():
            self._write(tables.tensor, block, of_buckets[index])
            if any(getattr(value, "ndim", 0) for value in of_buckets[index].scalars or ()):
                self._differing.add(index)

    def _run_records(self, request: Request) -> RunRecords:
        cells: dict[str, Tensor] = {}
        for table in (self._tables.counts, self._tables.run):
            cells |= dict(zip(table.fields.names, table.values[:, 0].unbind(), strict=True))
        cells |= {name: cells[name].bool() for name in ("clipped", "skipped")}
        kinds = records.of_run(request.rule, request.settings).items()
        return RunRecords(
            **{name: kind._make(map(cells.get, kind._fields)) for name, kind in kinds}
        )

    def _buckets_that_differ(self) -> set[int]:
        """Return those whose tensors differ in `Rule.Scalars`.

        In the others each coefficient may be one number, which need not be spread over elements.
        """
        tables, rule = self._tables, self._rule
        found_for, differing = self._job.cache.get("differing buckets", (None, set()))
        if found_for != tables:
            differing = set()
            if rule.state and self._blocks and can_wait_for(tables.tensor.values):
                rows = [block[: len(rule.Scalars._fields)] for block in self._blocks.values()]
                flags = torch.stack([(block != block[:, :1]).any() for block in rows]).tolist()
                differing = {index for index, flag in zip(self._blocks, flags, strict=True) if flag}
            self._job.cache["differing buckets"] = tables, differing
        return differing

    def _write(self, table: Table, block: Tensor, new: Any) -> None:
        for record in filter(None, (getattr(new, name) for name in new.__slots__)):
            if names := [name for name in record._fields if name in table.fields.rows]:
                values = [self.place(getattr(record, name)).to(block.dtype) for name in names]
                stacked = torch.stack([value.expand(block.shape[1]) for value in values])
                _rows_of(table, block, names).copy_(stacked)


def _rows_of(table: Table, block: Tensor, names: Any) -> Tensor:
    """Return the rows of a record, which are neighbours."""
    return block.narrow(0, table.fields.rows[names[0]], len(names))
