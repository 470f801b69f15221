"""A step on the torch backend, which evaluates the formulas on scalars that stay on the device."""

from dataclasses import replace
from typing import Any

from .._backends.table import DeviceTable
from .._backends.torch_ops import TorchBackend
from .._interfaces.backend import Decision
from .._interfaces.tensors import State
from .._state import records
from .._state.records import BucketRecords, RecordKind, RunRecords
from .decision import BucketInputs, StepPlan
from .request import Request


class TorchStep(TorchBackend):
    """The backend, with the plan of a request and the tables that its records came from."""

    def __init__(self, request: Request) -> None:
        super().__init__(request, request.work.edits)
        rule, groups = request.rule, request.settings
        self._tables = [self._tables_of("run", records.of_run(rule, groups), [request.record])]
        inputs = []
        for index, bucket in enumerate(request.buckets):
            settings = self.place_settings(groups[bucket.group])
            if bucket.to_precondition is None:
                settings = replace(settings, precondition=None)
            has_state = records.has_rule_state(bucket.states[0])
            kinds = records.of_tensor(rule, settings, has_state, bucket.late)
            self._tables.append(self._tables_of(index, kinds, bucket.states))
            old = BucketRecords(**_read(self._tables[-1]))
            inputs.append(BucketInputs(settings, bucket.per_tensor, self.roles(bucket), old))
        plan = StepPlan(rule, groups, request.stages, RunRecords(**_read(self._tables[0])), inputs)
        plan.is_wanted = (request.highest_lr > 0.0) & (self.overflow() == 0.0)
        plan.first_threshold = self.place(request.first_threshold)
        plan.measures_distance &= request.work.distance
        self.plan = plan

    def store(self, decision: Decision) -> None:
        """Write the new records to the tables."""
        of_run, of_buckets = decision.records
        for tables, new in zip(self._tables, [of_run, *of_buckets], strict=True):
            for name, table in tables.items():
                table.write(getattr(new, name))

    def _tables_of(
        self, owner: int | str, kinds: list[RecordKind], holders: list[State]
    ) -> dict[str, DeviceTable]:
        # If all tensors have equal `Rule.Scalars`, their table may hold a single record.
        tables = {}
        for kind in kinds:
            per_tensor = owner != "run" and kind.name != "scalars"
            tables[kind.name] = self.scalar_tables.get((owner, kind.type, per_tensor), holders)
        return tables


def _read(tables: dict[str, DeviceTable]) -> dict[str, Any]:
    return {name: table.record for name, table in tables.items()}
