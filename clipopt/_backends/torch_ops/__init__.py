"""The "torch" backend: tensor operations on any device, and scalars that never leave it."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ... import _torch_compat
from ..._methods.arithmetic import Scalar, replaced
from ..._methods.clipping import Norms
from ..._methods.rule import (
    UPDATED,
    Bucket,
    BucketUpdate,
    Columns,
    Settings,
    is_elementwise,
    memory_order,
    state_dtype,
)
from .. import host
from ..backend import Cache, Decision, Gradients, Job, Measurement
from ..host import can_read, place, place_vector
from . import flat
from .measure import measure_bucket, merge_rows


class TorchBackend:
    """Takes every rule and every tensor. _engine/torch_step.py adds the formulas to it."""

    name = "torch"

    def __init__(self, job: Job, expects_edits: bool) -> None:
        dtypes = {bucket.tensors[0].dtype for bucket in job.buckets}
        dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        self._job, self._rule, self._like = job, job.rule, job.example.new_empty((), dtype=dtype)
        self._buckets = list(map(_in_memory_order, job.buckets))
        self._offsets = [_sample_offsets_on_device(bucket, job.cache) for bucket in job.buckets]
        self._expects_edits = expects_edits
        self._edit_sizes: list[Tensor] = []
        self.writes: list[object] = []

    def place(self, value: Scalar) -> Tensor:
        """Return a number on the device."""
        return place(value, self._like)

    def overflow(self) -> Scalar:
        """Return `Job.overflow`, on the device if it is a tensor."""
        overflow = self._job.overflow
        return self.place(overflow).reshape(()) if isinstance(overflow, Tensor) else overflow

    def roles(self, bucket: Bucket) -> Scalar:
        """Return the role of a bucket's tensors, or a vector if they differ."""
        roles = [bucket.roles.get(i, UPDATED) for i in range(len(bucket.states))]
        return roles[0] if len(set(roles)) == 1 else place_vector(roles, self._like)

    def place_settings(self, settings: Settings) -> Settings:
        """Return a group's settings with their numbers on the device."""
        # As tensors, numbers that change at each step do not make torch.compile start again.
        options = [self.place(item) if type(item) is float else item for item in settings.options]
        return replace(
            settings,
            lr=self.place(settings.lr),
            clip=self.place(settings.clip),
            first_threshold=self.place(settings.first_threshold),
            options=type(settings.options)(*options),
        )

    def measure_norms(self, due: Scalar, sketches: bool) -> Measurement:
        """Take the norms, with the distances unless ``due`` is ``False``."""
        job = self._job
        distance_from = None if due is False else self._rule.controller.distance_from
        tables = [
            measure_bucket(bucket, distance_from, offsets if sketches else None).to(self._like)
            for bucket, offsets in zip(self._buckets, self._offsets, strict=True)
        ]
        if job.across_ranks is None:
            total = Norms(*merge_rows(torch.cat(tables)).unbind())
            if job.late_tensors:
                total = replaced(total, late_tensors=total.late_tensors + job.late_tensors)
        else:
            tables, row = self._merge_across_ranks(tables)
            total = Norms(*row.unbind())
        return Measurement([Norms(*table.unbind(1)) for table in tables], total, due)

    def apply(self, decision: Decision, gradients: Gradients) -> None:
        self.writes.append(decision)
        for index, update in enumerate(decision.updates):
            bucket = self._buckets[index]
            if index in gradients:
                bucket = self._job.buckets[index]
                columns = {**bucket.columns, "grad": gradients[index]}
                bucket = _in_memory_order(replace(bucket, columns=columns))
            if bucket.has_updates:
                self._update(bucket, update)

    @_torch_compat.never_compiled
    def _merge_across_ranks(self, measured: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        assert self._job.across_ranks is not None
        extra = place_vector(Norms(late_tensors=self._job.late_tensors), self._like)
        return self._job.across_ranks(measured, extra.unsqueeze(0))

    def _update(self, bucket: Bucket, update: BucketUpdate) -> None:
        settings, record = update.settings, update.coefficients
        flag: Scalar = update.apply_update
        device, dtype = bucket.tensors[0].device, bucket.tensors[0].dtype
        flag = bool(flag) if can_read(flag) else flag.to(device)
        local = {}
        for name in type(record)._fields:
            value = getattr(record, name)
            local[name] = value.to(device, state_dtype(dtype)) if torch.is_tensor(value) else value
        places = [] if flag is False else bucket.places()
        for part in flat.parts(bucket, places, bucket.columns, is_elementwise(self._rule)):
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
        if not adopts and (written := rule.averaging.last_iterate(old, coefficients)) is not None:
            edit = old["param"] - written.to(dtype)
            del written
            if can_read(edit):
                adopts, edit = edit.numel() > 0 and bool(edit.abs_().amax()), None
            elif edit.numel():
                size = torch.linalg.vector_norm(edit, 1)
                self._edit_sizes.append(size.to(self._like))
                adopts, edit = self._expects_edits, None if self._expects_edits else edit
        adopted = rule.averaging.adopt_edits(old, coefficients, dtype) if adopts else {}
        new = {**adopted, **rule.update(old.replaced(adopted), coefficients, settings, out)}
        if edit is not None:
            new["param"] = edit.add_(new["param"])
        return new


def _in_memory_order(bucket: Bucket) -> Bucket:
    """Permute ``channels_last`` and transposed tensors, and so make them contiguous."""
    places = [i for i in bucket.sample_offsets if not bucket.tensors[i].is_contiguous()]
    columns = {name: list(column) for name, column in bucket.columns.items()}
    for i in places:
        leader = bucket.tensors[i]
        present = [column for column in columns.values() if column[i] is not None]
        if all(column[i].shape == leader.shape for column in present):
            for column in present:
                column[i] = column[i].detach().permute(memory_order(leader))
    return replace(bucket, columns=columns)


def _sample_offsets_on_device(bucket: Bucket, cache: Cache) -> dict[int, Tensor]:
    device, found = bucket.tensors[0].device, {}
    for index, offsets in bucket.sample_offsets.items():
        key = "sample offsets", id(bucket.states[index]), index, device
        if key not in cache or cache[key][0] is not offsets:
            cache[key] = offsets, host.upload(offsets.tolist(), device)
        found[index] = cache[key][1]
    return found
