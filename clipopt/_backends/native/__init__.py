"""The "fused" backend: C kernels on CPU memory."""

from itertools import starmap
from typing import Any

import torch

from ..._methods import clipping, packing, scale, sgd, sstm
from ..._methods.clipping import Norms
from ..._methods.rule import Bucket
from ..backend import Decision, Gradients, Job, Measurement, Unsupported
from ..pointer_table import checked_addresses, note_writes
from ..table import Tables
from ..tracing import Lanes, Trace
from .bytecode import Buffers

try:
    from . import _kernels

    AVAILABLE = True
except ImportError:
    AVAILABLE = False

_COEFFICIENT_TYPES: dict[str, Any] = {
    "scale": scale.Coefficients,
    "sgd": sgd.Coefficients,
    "sstm": sstm.Coefficients,
}


def check_kernels() -> None:
    """Raise unless the compiled module and the Python source agree on every name."""
    agree = (
        tuple(_kernels.NORM_FIELDS) == Norms._fields
        and getattr(_kernels, "GOLDEN_STRIDE", None) == packing.GOLDEN_STRIDE
        and _kernels.SKETCH_SAMPLES == clipping.SKETCH_SAMPLES
        and "store" in _kernels.OPERATIONS
        and _kernels.SKETCH_HASH == clipping.SKETCH_HASH
        and _kernels.COEFFICIENTS.keys() == _COEFFICIENT_TYPES.keys()
        and all(
            set(names) <= {"apply_update", *_COEFFICIENT_TYPES[kernel]._fields}
            for kernel, names in _kernels.COEFFICIENTS.items()
        )
    )
    if not agree:
        raise ImportError("clipopt's C kernels were built from other source; reinstall clipopt")


if AVAILABLE:
    check_kernels()
    _DTYPE_CODES = {getattr(torch, name): code for code, name in enumerate(_kernels.DTYPES)}


def check(job: Job) -> None:
    """Raise `Unsupported` unless there are kernels for this rule and device."""
    if not job.example.is_cpu:
        raise Unsupported(f"it runs on the CPU, not on {job.example.device}")
    if not AVAILABLE:
        raise Unsupported("the C extension was not built; reinstall clipopt with a C compiler")
    if job.rule.kernel not in _COEFFICIENT_TYPES:
        raise Unsupported(f"it has no kernel for the rule {type(job.rule).__name__}")


class NativeBackend:
    """One pass to measure, the trace as bytecode, and one pass to update."""

    name = "fused"

    def __init__(self, job: Job, trace: Trace) -> None:
        self._job, self._trace, self._kernel = job, trace, str(job.rule.kernel)
        self._pointers, self._grads = checked_addresses(job, _DTYPE_CODES)
        self._lanes = lanes = Lanes.of(job, trace)
        scalars = Tables.of(job, trace.layout, lanes.order, self.name, torch.float64)
        buffers = job.cache.get("buffers")
        if buffers is None or (buffers.lanes, buffers.scalars) != (lanes, scalars):
            names = (*_kernels.COEFFICIENTS[self._kernel], *trace.read_by_host)
            buffers = job.cache["buffers"] = Buffers(trace, lanes, scalars, names, _kernels)
        self._buffers: Buffers = buffers
        self.writes: list[object] = []

    def measure(self) -> Measurement:
        job, buffers, lanes = self._job, self._buffers, self._lanes
        due = buffers.is_distance_due()
        for index in range(len(job.buckets)):
            self._measure(index, due)
        if job.across_ranks is None:
            _kernels.add_up(buffers.norms, sum(lanes.row_counts))
        else:
            lanes.merge_across_ranks(job, buffers.norm_rows())
        return lanes.measurement(buffers.norm_rows, due)

    def decide(self, measurement: Measurement) -> Decision:
        # The measurement is a view of the buffers, so any change to it is already there.
        flags = self._buffers.decide(self._job)
        updates = self._lanes.updates(self._job, self._buffers.columns)
        return Decision(flags["step_taken"], flags["skipped"], flags["restart_due"], updates)

    def apply(self, decision: Decision, gradients: Gradients) -> None:
        buffers, threads, calls = self._buffers, torch.get_num_threads(), []
        buckets = self._job.buckets if decision.step_taken else []
        for index, bucket in enumerate(buckets):
            pointers, first_lane = self._pointers[index], self._lanes.of_bucket[index].start
            if index in gradients:
                self._grads[index] = pointers.gradients(bucket, gradients[index])
            addresses = {**pointers.addresses, "grad": self._grads[index][0]}
            columns = list(map(addresses.get, _kernels.COLUMNS[self._kernel]))
            tensors = _DTYPE_CODES[pointers.dtype], pointers.lengths, columns
            coefficients = buffers.coefficients, first_lane, len(buffers.coefficient_names)
            calls.append((self._kernel, *tensors, *coefficients, threads))
            note_writes(bucket)
        # No Python runs between these calls, so a Ctrl-C comes before all of them or after.
        self.writes.extend(starmap(_kernels.update, calls))

    def _measure(self, index: int, distance_due: bool) -> None:
        bucket, pointers = self._job.buckets[index], self._pointers[index]
        wanted: dict[str, Any] = {"grad": self._grads[index][0]}
        if distance_due:
            other = pointers.addresses.get(self._job.rule.controller.distance_from or "")
            wanted |= {**pointers.addresses, "distance_from": other}
        if self._trace.sketches and bucket.sample_offsets:
            wanted["sample_offsets"] = _addresses_of_offsets(bucket)
        _kernels.measure(
            _DTYPE_CODES[pointers.dtype],
            pointers.lengths,
            list(map(wanted.get, _kernels.MEASURE_COLUMNS)),
            bucket.per_tensor,
            self._trace.sketches,
            self._buffers.norms,
            self._lanes.rows_of_bucket[index].start,
            torch.get_num_threads(),
        )


def _addresses_of_offsets(bucket: Bucket) -> list[int]:
    found = map(bucket.sample_offsets.get, range(len(bucket.states)))
    return [0 if offsets is None else offsets.buffer_info()[0] for offsets in found]
