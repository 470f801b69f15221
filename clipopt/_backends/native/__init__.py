"""The "fused" backend: C kernels on CPU memory, and Python numbers for scalars."""

import math
from collections.abc import Hashable
from itertools import chain
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from ..._formulas import sketch
from ..._formulas.arithmetic import ON_HOST, Arithmetic, Scalar
from ..._formulas.clipping import Norms, merge_norms
from ..._rules import preconditioner, scale, sgd, sstm
from ..._rules.rule import Rule, Settings
from ..backend import Bucket, Cache, Reduction, State, Unsupported
from ..pointer_table import note_writes, pointer_tables
from ..scalar_tables import HostTable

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
        and _kernels.SECOND_MOMENT_FLOOR == preconditioner.SECOND_MOMENT_FLOOR
        and _kernels.SKETCH_SAMPLES == sketch.SKETCH_SAMPLES
        and _kernels.SKETCH_HASH == sketch.SKETCH_HASH
        and _kernels.COEFFICIENTS.keys() == _COEFFICIENT_TYPES.keys()
        and all(
            set(names) <= set(_COEFFICIENT_TYPES[kernel]._fields)
            for kernel, names in _kernels.COEFFICIENTS.items()
        )
    )
    if not agree:
        raise ImportError("clipopt's C kernels were built from other source; reinstall clipopt")


if AVAILABLE:
    check_kernels()
    _DTYPE_CODES = {getattr(torch, name): code for code, name in enumerate(_kernels.DTYPES)}
    _PICK = {kernel: attrgetter(*names) for kernel, names in _kernels.COEFFICIENTS.items()}


class NativeBackend:
    """One pass to measure, and one to update."""

    name = "fused"
    traceable = False

    def __init__(self, rule: Rule, buckets: list[Bucket], example: Tensor, cache: Cache) -> None:
        if not example.is_cpu:
            raise Unsupported(f"it runs on the CPU, not on {example.device}")
        if not AVAILABLE:
            raise Unsupported("the C extension was not built; reinstall clipopt with a C compiler")
        if rule.kernel not in _PICK:
            raise Unsupported(f"it has no kernel for the rule {type(rule).__name__}")
        self._kernel, self.buckets = str(rule.kernel), buckets
        self._distance_from = rule.distance_from or ""
        self._tables = pointer_tables(buckets, cache, "cpu", _DTYPE_CODES)
        self._addresses, self._keep_alive = [], []
        for table, bucket in zip(self._tables, buckets, strict=True):
            addresses, grads = table.with_gradients(bucket)
            self._addresses.append(addresses)
            self._keep_alive.append(grads)

    def arithmetic(self) -> Arithmetic:
        return ON_HOST

    def place(self, name: str, value: Scalar) -> Scalar:
        return value

    def place_settings(self, index: int, settings: Settings) -> Settings:
        return settings

    def scalar_table(
        self, key: Hashable, record_type: Any, dicts: list[State], per_tensor: bool
    ) -> HostTable:
        return HostTable(record_type, dicts, per_tensor)

    def measure(self, distance_due: Scalar, sketches: bool) -> list[list[Norms]]:
        measured, threads = [], torch.get_num_threads()
        for index, bucket in enumerate(self.buckets):
            table, addresses = self._tables[index], self._addresses[index]
            wanted = {"grad": addresses.get("grad")}
            if distance_due:
                wanted = {**addresses, "distance_from": addresses.get(self._distance_from)}
            if sketches and bucket.sample_offsets:
                wanted["sample_offsets"] = _addresses_of_offsets(bucket)
            columns = list(map(wanted.get, _kernels.MEASURE_COLUMNS))
            dtype = _DTYPE_CODES[table.dtype]
            rows = _kernels.measure(
                dtype, table.lengths, columns, bucket.per_tensor, sketches, threads
            )
            measured.append(list(map(Norms._make, rows)))
        return measured

    def reduce(
        self, measured: list[list[Norms]], late_tensors: int, across_ranks: Reduction | None
    ) -> tuple[list[list[Norms]], Norms]:
        if across_ranks is None:
            total = merge_norms(list(chain(*measured)))
            return measured, total._replace(late_tensors=late_tensors) if late_tensors else total
        extra = torch.tensor([Norms(late_tensors=late_tensors)], dtype=torch.float64, device="cpu")
        tables, row = across_ranks(list(map(extra.new_tensor, measured)), extra)
        return [list(map(Norms._make, it.tolist())) for it in tables], Norms._make(row.tolist())

    def replace_gradients(self, index: int, grads: list[Tensor]) -> None:
        table, bucket = self._tables[index], self.buckets[index]
        bucket.columns["grad"] = grads
        self._addresses[index], self._keep_alive[index] = table.with_gradients(bucket)

    def update(self, index: int, settings: Settings, coefficients: list[Any], flag: Scalar) -> None:
        if not flag or (self._kernel == "scale" and all(map(_changes_nothing, coefficients))):
            return
        table, bucket = self._tables[index], self.buckets[index]
        columns = list(map(self._addresses[index].get, _kernels.COLUMNS[self._kernel]))
        rows, dtype = list(map(_PICK[self._kernel], coefficients)), _DTYPE_CODES[table.dtype]
        _kernels.update(self._kernel, dtype, table.lengths, columns, rows, torch.get_num_threads())
        note_writes(bucket)


def _addresses_of_offsets(bucket: Bucket) -> list[int]:
    found = map(bucket.sample_offsets.get, range(len(bucket.states)))
    return [0 if offsets is None else offsets.buffer_info()[0] for offsets in found]


def _changes_nothing(clip: scale.Coefficients) -> bool:
    return clip.bound == math.inf and clip.divisor == clip.factor == 1.0
