"""A step on the torch backend, which evaluates the formulas on scalars that stay on the device."""

from dataclasses import replace
from functools import cache, partial
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from .._backends.backend import Decision, Job, Measurement
from .._backends.host import arithmetic_like, can_wait_for
from .._backends.table import Tables
from .._backends.torch_ops import TorchBackend
from .._methods.arithmetic import replaced
from .._methods.rule import Rule
from . import records
from .decision import BucketInputs, StepPlan
from .records import BucketRecords, RunRecords


class TorchStep(TorchBackend):
    """The backend, with the plan of a job and the tables that its records came from."""

    def __init__(self, job: Job) -> None:
        super().__init__(job, job.work.edits)
        rule, groups, buckets = job.rule, job.settings, job.buckets
        layout, dtype = records.layout_of(rule), self._like.dtype
        tables = Tables.of(job, layout, range(len(buckets)), self.name, dtype)
        views, inputs = job.cache.get("views"), []
        if views is None or views.tables is not tables:
            views = job.cache["views"] = _Views(tables, rule)
        self._views: _Views = views
        for index, bucket in enumerate(buckets):
            settings = self.place_settings(groups[bucket.group])
            if bucket.to_whiten is None:
                settings = replace(settings, whitens=False)
            has_state = records.has_rule_state(bucket.states[0])
            kinds = records.of_tensor(rule, settings, has_state, bucket.late)
            old = BucketRecords(**views.read(index, kinds))
            inputs.append(BucketInputs(settings, bucket.per_tensor, self.roles(bucket), old))
        run = RunRecords(**views.read(None, records.of_run(rule, groups)))
        flags = {name: getattr(run.progress, name).bool() for name in ("clipped", "skipped")}
        run.progress = replaced(run.progress, **flags)
        plan = StepPlan(rule, groups, job.stages, run, inputs)
        plan.is_wanted = (job.highest_lr > 0.0) & (self.overflow() == 0.0)
        plan.highest_lr = self.place(job.highest_lr)
        plan.first_threshold = self.place(job.first_threshold)
        plan.measures_distance &= job.work.distance
        self._plan = plan

    def measure(self) -> Measurement:
        due = self._plan.is_distance_due(arithmetic_like(self._like))
        return self.measure_norms(due, self._plan.sketches)

    def decide(self, measurement: Measurement) -> Decision:
        return self._plan.decide(arithmetic_like(self._like), measurement)

    def store(self, decision: Decision) -> None:
        """Write the new records to the tables."""
        (of_run, of_buckets), views = decision.records, self._views
        for owner, new in [(None, of_run), *enumerate(of_buckets)]:
            for record in filter(None, map(partial(getattr, new), new.__slots__)):
                kind: type = type(record)
                for names, rows in views.rows_of(owner, kind):
                    values = [self.place(getattr(record, name)) for name in names]
                    rows.copy_(torch.stack(torch.broadcast_tensors(*values)).view(len(names), -1))
        for index, new in enumerate(of_buckets):
            if any(getattr(value, "ndim", 0) for value in new.scalars or ()):
                views.differing.add(index)


class _Views:
    """The records of the run, whose owner is ``None``, and of each bucket, as views of the tables.

    Where a bucket's tensors do not differ in `Rule.Scalars`, each of those is one number, so that
    the coefficients need not be spread over the elements.
    """

    def __init__(self, tables: Tables, rule: Rule) -> None:
        self.tables, self.differing = tables, set[int]()
        self.rows_of, self._record = cache(self._find_rows), cache(self._make_record)
        self._blocks: dict[Any, Tensor] = {
            index: tables.tensor.values.narrow(1, tables.first_column[index], size)
            for index, size in tables.sizes
        }
        if rule.state and self._blocks and can_wait_for(tables.tensor.values):
            rows = [block[: len(rule.Scalars._fields)] for block in self._blocks.values()]
            flags = torch.stack([(block != block[:, :1]).any() for block in rows]).tolist()
            self.differing.update(compress(self._blocks, flags))

    def read(self, owner: int | None, kinds: records.Kinds) -> dict[str, Any]:
        differs = owner in self.differing
        return {
            name: self._record(owner, kind, owner is not None and (differs or name != "scalars"))
            for name, kind in kinds.items()
        }

    def _make_record(self, owner: int | None, kind: Any, as_vectors: bool) -> Any:
        cells: dict[str, Tensor] = {}
        for names, rows in self.rows_of(owner, kind):
            cells.update(zip(names, (rows if as_vectors else rows[:, 0]).unbind(), strict=True))
        return kind(**cells)

    def _find_rows(self, owner: int | None, kind: Any) -> list[tuple[list[str], Tensor]]:
        """Return a record's fields and their rows, which are neighbours, in each of its tables."""
        tables, found = self.tables, []
        for table in (tables.counts, tables.run) if owner is None else [tables.tensor]:
            block, rows = self._blocks.get(owner, table.values), table.fields.rows
            if names := [name for name in kind._fields if name in rows]:
                found.append((names, block.narrow(0, rows[names[0]], len(names))))
        return found
