"""The "torch" backend: tensor operations on any device, and scalars that never leave it."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .. import _torch_compat
from .._formulas.arithmetic import Arithmetic, Scalar, replaced
from .._formulas.clipping import Norms
from .._rules.rule import Columns, Rule, Settings, state_dtype
from . import flat, torch_norms, transfer
from .backend import Bucket, Cache, Reduction, State
from .device_scalars import arithmetic_like, place, place_vector
from .scalar_tables import DeviceTable, DeviceTables


class TorchBackend:
    """Takes every rule and every tensor."""

    name = "torch"
    traceable = True

    def __init__(
        self,
        rule: Rule,
        buckets: list[Bucket],
        example: Tensor,
        cache: Cache,
        expects_edits: bool = True,
    ) -> None:
        dtypes = {bucket.tensors[0].dtype for bucket in buckets}
        dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        self._rule, self.buckets, self._like = rule, buckets, example.new_empty((), dtype=dtype)
        self._tables = DeviceTables(cache, self._like)
        self._offsets = [_sample_offsets_on_device(bucket, cache) for bucket in buckets]
        self._expects_edits = expects_edits
        self._edit_sizes: list[Tensor] = []

    def arithmetic(self) -> Arithmetic:
        return arithmetic_like(self._like)

    def place(self, name: str, value: Scalar) -> Scalar:
        return place(value, self._like)

    def place_settings(self, index: int, settings: Settings) -> Settings:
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
        return self._tables.get((key, record_type, per_tensor), dicts)

    def measure(self, distance_due: Scalar, sketches: bool) -> list[Tensor]:
        distance_from = None if distance_due is False else self._rule.distance_from
        return [
            torch_norms.measure(bucket, distance_from, offsets if sketches else None).to(self._like)
            for bucket, offsets in zip(self.buckets, self._offsets, strict=True)
        ]

    def reduce(
        self, measured: list[Tensor], late_tensors: int, across_ranks: Reduction | None
    ) -> tuple[list[list[Norms]], Norms]:
        if across_ranks is None:
            total = Norms(*torch_norms.merge_rows(torch.cat(measured)).unbind())
            if late_tensors:
                total = replaced(total, late_tensors=total.late_tensors + late_tensors)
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

    def replace_gradients(self, index: int, grads: list[Tensor]) -> None:
        self.buckets[index].columns["grad"] = grads

    def update(self, index: int, settings: Settings, coefficients: list[Any], flag: Scalar) -> None:
        bucket, (record,) = self.buckets[index], coefficients
        device, dtype = bucket.tensors[0].device, bucket.tensors[0].dtype
        flag = bool(flag) if transfer.can_read(flag) else flag.to(device)
        local = {}
        for name in type(record)._fields:
            value = getattr(record, name)
            local[name] = value.to(device, state_dtype(dtype)) if torch.is_tensor(value) else value
        for part in flat.parts(bucket, self._rule.is_elementwise) if flag is not False else ():
            old = flat.Joined(part)
            out = old.destinations() if flag is True else {}
            old.commit(self._updated(old, flat.Spread(part, local), settings, dtype, out), flag)

    def largest_edit(self) -> Tensor | None:
        """Return how far the weights had been edited, where the host could not see it."""
        sizes = self._edit_sizes
        return torch.stack(sizes).amax() if sizes else None

    def _updated(
        self,
        old: flat.Joined,
        coefficients: Any,
        settings: Settings,
        dtype: torch.dtype,
        out: Columns,
    ) -> dict[str, Tensor]:
        """Return a part's new columns.

        Adopting edits costs more than the update, so it is done only if there may be any. An edit
        that a device finds unexpectedly stays in the parameter, and a later step adopts it.
        """
        rule, edit = self._rule, None
        adopts = torch.compiler.is_compiling()
        if not adopts and (written := rule.last_iterate(old, coefficients)) is not None:
            edit = old["param"] - written.to(dtype)
            del written
            if transfer.can_read(edit):
                adopts, edit = edit.numel() > 0 and bool(edit.abs_().amax()), None
            elif edit.numel():
                size = torch.linalg.vector_norm(edit, 1)
                self._edit_sizes.append(size.to(self._like))
                adopts, edit = self._expects_edits, None if self._expects_edits else edit
        adopted = rule.adopt_edits(old, coefficients, dtype) if adopts else {}
        new = {**adopted, **rule.update(old.replaced(adopted), coefficients, settings, out)}
        if edit is not None:
            new["param"] = edit.add_(new["param"])
        return new


def _sample_offsets_on_device(bucket: Bucket, cache: Cache) -> dict[int, Tensor]:
    device, found = bucket.tensors[0].device, {}
    for index, offsets in bucket.sample_offsets.items():
        key = "sample offsets", id(offsets), device  # sketch.py keeps each array alive
        if key not in cache:
            cache[key] = transfer.upload(offsets.tolist(), device)
        found[index] = cache[key]
    return found
