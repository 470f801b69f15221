"""The "torch" backend: tensor operations on any device, and scalars that never leave it."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .. import _torch_compat
from .._formulas.arithmetic import Arithmetic, Scalar
from .._formulas.clipping import Norms
from .._rules.rule import Rule, Settings, state_dtype
from . import flat, torch_norms
from .backend import Bucket, Cache, Reduction, State
from .device_scalars import arithmetic_like, place, place_vector
from .scalar_tables import DeviceTable


class TorchBackend:
    """Takes every rule and every tensor."""

    name = "torch"
    traceable = True

    def __init__(self, rule: Rule, buckets: list[Bucket], example: Tensor, cache: Cache) -> None:
        dtypes = {bucket.tensors[0].dtype for bucket in buckets}
        dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        self._rule, self.buckets, self._like = rule, buckets, example.new_empty((), dtype=dtype)
        self._known = cache.get("scalar tables", {})
        cache.clear()
        self._tables = cache.setdefault("scalar tables", {})

    def arithmetic(self) -> Arithmetic:
        return arithmetic_like(self._like)

    def place_settings(self, settings: Settings) -> Settings:
        # As tensors, numbers that change at each step do not make torch.compile start again.
        own = [place(it, self._like) if type(it) is float else it for it in settings.own]
        return replace(
            settings,
            lr=place(settings.lr, self._like),
            clip=place(settings.clip, self._like),
            first_threshold=place(settings.first_threshold, self._like),
            own=type(settings.own)(*own),
        )

    def scalar_table(
        self, key: Hashable, record_type: Any, dicts: list[State], per_tensor: bool
    ) -> DeviceTable:
        key = (key, record_type, per_tensor)
        table = self._known.get(key)
        if table is None or not table.describes(dicts, self._like):
            table = DeviceTable(record_type, dicts, per_tensor, self._like)
        self._tables[key] = table
        return table

    def measure(self, distance_due: Scalar, sketches: bool) -> list[Tensor]:
        distance_from = None if distance_due is False else self._rule.distance_from
        return [
            torch_norms.measure(it, distance_from, sketches).to(self._like) for it in self.buckets
        ]

    def reduce(
        self, measured: list[Tensor], late_tensors: int, across_ranks: Reduction | None
    ) -> tuple[list[list[Norms]], Norms]:
        if across_ranks is None:
            total = Norms(*torch_norms.merge_rows(torch.cat(measured)).unbind())
            if late_tensors:
                total = total._replace(late_tensors=total.late_tensors + late_tensors)
        else:
            measured, row = self._reduce_across(measured, late_tensors, across_ranks)
            total = Norms(*row.unbind())
        return [[Norms(*table.unbind(1))] for table in measured], total

    @_torch_compat.never_compiled
    def _reduce_across(
        self, measured: list[Tensor], late_tensors: int, across_ranks: Reduction
    ) -> tuple[list[Tensor], Tensor]:
        # On a CPU another rank may be running the fused backend, which sends float64.
        like = self._like.double() if self._like.is_cpu else self._like
        extra = place_vector(Norms(late_tensors=late_tensors), like).unsqueeze(0)
        tables, total = across_ranks(measured, extra)
        return [table.to(self._like) for table in tables], total.to(self._like)

    def update(self, index: int, settings: Settings, coefficients: list[Any], flag: Scalar) -> None:
        bucket, (record,) = self.buckets[index], coefficients
        device, dtype = bucket.tensors[0].device, bucket.tensors[0].dtype
        local = [it.to(device, state_dtype(dtype)) if torch.is_tensor(it) else it for it in record]
        for part in flat.parts(bucket, self._rule.is_elementwise):
            own, old = part.coefficients(type(record), local), flat.Joined(part)
            adopted = self._rule.adopt_edits(old, own, dtype)
            new = self._rule.update(old.replaced(adopted), own, settings)
            flat.commit(old, {**adopted, **new}, flag.to(device))
