"""The "triton" backend: fused kernels for CUDA and ROCm. Triton is imported at its first step.

Its scalars are `expressions`. `_optim/triton_trace.py` runs a step's formulas on them once, and
`source` writes what they did as the kernel that decides. Later steps only launch, in `launcher`.
"""

import importlib.util
import os
from collections.abc import Hashable
from dataclasses import replace
from functools import cache
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..._formulas.arithmetic import Arithmetic, Scalar
from ..._formulas.clipping import Norms
from ..._rules.rule import Rule, Settings
from ..backend import Bucket, Cache, Reduction, State, Unsupported
from ..pointer_table import note_writes, pointer_tables
from ..scalar_tables import DeviceTables
from ..transfer import CAPTURED_TOO_SOON, is_capturing
from .expressions import BOOL, DTYPE_OF, INTEGER, REAL, TRACING, Expression, lane, load, sent
from .layout import Layout, kind_of
from .source import Store, load_kernel, store, write_kernel

if TYPE_CHECKING:
    from .launcher import Launcher, Program

KERNELS = ("scale", "sgd", "sstm")
DTYPES = (torch.float32, torch.bfloat16, torch.float16)
_COMMON_NUMBERS = ("lr", "clip", "first_threshold", "clip_decay")


class TritonBackend:
    """Its `buckets` are the step's, merged by `Kind`."""

    name = "triton"
    traceable = False

    def __init__(
        self,
        rule: Rule,
        buckets: list[Bucket],
        settings: list[Settings],
        example: Tensor,
        cache: Cache,
    ) -> None:
        if example.device.type != device_type():
            raise Unsupported(f"Triton runs on {device_type()} tensors, not on {example.device}")
        if not _is_installed():
            raise Unsupported("Triton is not installed")
        if rule.kernel not in KERNELS:
            raise Unsupported(f"it has no kernel for the rule {type(rule).__name__}")
        if any(bucket.matrices for bucket in buckets):
            raise Unsupported('it has no kernels for precondition="matrix"')
        tables = pointer_tables(buckets, cache, example.device.type, DTYPES)
        self._grads = [table.with_gradients(it) for table, it in zip(tables, buckets, strict=True)]
        kinds = [kind_of(bucket, settings[bucket.group]) for bucket in buckets]
        layout = cache.get("layout")
        if layout is None or layout.built_from != (kinds, [it.group for it in buckets], tables):
            layout = cache["layout"] = Layout(buckets, kinds, tables)
        self.layout: Layout = layout
        self.buckets = [_merged([buckets[at] for at in members]) for members in layout.members]
        self.device = example.device
        self._rule, self._originals, self._cache = rule, buckets, cache
        self._scalar_tables = DeviceTables(cache, example.new_empty((), dtype=torch.float32))
        self._cells: dict[Hashable, int] = {}
        self._numbers = {name: list(map(attrgetter(name), settings)) for name in _COMMON_NUMBERS}
        for name, value in settings[0].own._asdict().items():
            if type(value) is float:
                self._numbers[name] = [getattr(it.own, name) for it in settings]
        self._distance_due: Scalar = False
        self._sketches = False
        self.stores: list[Store] = []

    def arithmetic(self) -> Arithmetic:
        return TRACING

    def place(self, name: str, value: Scalar) -> Scalar:
        self._numbers[name] = [value]
        return _number(name, None)

    def place_settings(self, index: int, settings: Settings) -> Settings:
        common: dict[str, Any] = {name: _number(name, index) for name in _COMMON_NUMBERS}
        own = {name: _number(name, index) for name in settings.own._fields if name in self._numbers}
        own_options = settings.own._replace(**own)
        return replace(settings, **common, lr_nonzero=common["lr"] > 0.0, own=own_options)

    def scalar_table(
        self, key: Hashable, record_type: Any, dicts: list[State], per_tensor: bool
    ) -> "TracedTable":
        kind = key if isinstance(key, int) else None
        table = self._scalar_tables.get((key, record_type, kind is not None), dicts)
        (record,) = table.read()
        self._cells.update(zip(_cell_names(kind, record_type), map(Tensor.data_ptr, record)))  # noqa: B905
        return TracedTable(kind, record_type, self.stores)

    def measure(self, distance_due: Scalar, sketches: bool) -> list[Any]:
        self._distance_due, self._sketches = distance_due, sketches
        return []

    def reduce(
        self, measured: list[Any], late_tensors: Scalar, across_ranks: Reduction | None
    ) -> tuple[list[list[Norms]], Norms]:
        norms = []
        for kind in range(len(self.buckets)):
            row = load(sent(("rows", kind)), INTEGER, lane(kind))
            norms.append([Norms(*(load(sent(("norms", it)), REAL, row) for it in Norms._fields))])
        total = Norms(*(load(sent(("total", it)), REAL) for it in Norms._fields))
        return norms, total._replace(late_tensors=total.late_tensors + late_tensors)

    def replace_gradients(self, index: int, grads: list[Tensor]) -> None:
        raise Unsupported("the kernels measure and update in one sequence of launches")

    def update(self, index: int, settings: Settings, coefficients: list[Any], flag: Scalar) -> None:
        self.pass_to_kernel(index, {**coefficients[0]._asdict(), "moves": flag})

    def pass_to_kernel(self, index: int, values: dict[str, Scalar]) -> None:
        """Record those of the values that the rule's kernel takes; see update.py."""
        from .launcher import coefficient_names

        for name in filter(values.__contains__, coefficient_names(self._rule)):
            self.stores.append(store(sent((name, index)), REAL, values[name], lane(index)))

    def generate(self, step_taken: Scalar, skipped: Scalar) -> "Program":
        """Return the kernels that do all that was recorded."""
        from .launcher import Program

        slots: dict[Hashable, int] = {}

        def kernel(name: str, stores: list[Store]) -> Any:
            return load_kernel(name, write_kernel(name, stores, slots))

        check_distance = None
        if self._distance_due is not False:
            due = store(sent("distance_due"), INTEGER, self._distance_due)
            check_distance = kernel("check_distance", [due])
        flags = store(sent("step_taken"), BOOL, step_taken), store(sent("skipped"), BOOL, skipped)
        decide = kernel("decide", [*self.stores, *flags])
        return Program(check_distance, decide, list(slots), self._sketches)

    def launch(
        self,
        program: "Program",
        loss_scale: Tensor | None,
        across_ranks: Reduction | None,
        late_tensors: int,
    ) -> "Launcher":
        """Queue the step, and return the holder of its results."""
        from .launcher import Inputs, Launcher

        grads = self.layout.by_lane([addresses.get("grad") for addresses, _ in self._grads])
        inputs = Inputs(grads, self._numbers, self._cells)
        sizes = [(name, len(it)) for name, it in self._numbers.items()]
        key, launcher = self._cache.get("launcher", (None, None))
        is_current = key == (id(self.layout), id(program), sizes)
        if is_capturing(self.device) and (self._scalar_tables.any_is_new or not is_current):
            raise RuntimeError(CAPTURED_TOO_SOON)
        if not is_current:
            launcher = Launcher(self._rule, self.layout, program, inputs, self.device)
            self._cache["launcher"] = (id(self.layout), id(program), sizes), launcher
        launcher.launch(inputs, loss_scale, across_ranks, late_tensors)
        for bucket in self._originals:
            if not bucket.idle:
                note_writes(bucket)
        return launcher


class TracedTable:
    """A `DeviceTable`, as the loads and stores of the kernel that decides."""

    def __init__(self, kind: int | None, record_type: Any, stores: list[Store]) -> None:
        self._kind, self._type, self._stores = kind, record_type, stores

    def read(self) -> list[Any]:
        """Return one record of expressions."""
        return [_loaded_record(self._kind, self._type)]

    def write(self, records: list[Any]) -> None:
        """Record the stores of the fields that change."""
        index = None if self._kind is None else lane(self._kind)
        fields = zip(_cell_names(self._kind, self._type), *self.read(), *records, strict=True)
        for name, old, new in fields:
            if new is not old:
                self._stores.append(store(sent(name), old.dtype, new, index))


def device_type() -> str:
    """Return where the kernels run. torch calls ROCm "cuda" too; the interpreter needs the CPU."""
    return "cpu" if os.environ.get("TRITON_INTERPRET") == "1" else "cuda"


@cache
def _is_installed() -> bool:
    return importlib.util.find_spec("triton") is not None


def _merged(buckets: list[Bucket]) -> Bucket:
    """Return a bucket with the states of all. Its columns serve only for their names."""
    if len(buckets) == 1:
        return buckets[0]
    return replace(buckets[0], states=[state for it in buckets for state in it.states])


@cache
def _number(name: str, kind: int | None) -> Expression:
    """Return a number of the run, or of each lane's group. The host sends where it is."""
    group = None if kind is None else load(sent(("groups", kind)), INTEGER, lane(kind))
    return load(load(sent(("number", name)), INTEGER, group), REAL)


@cache
def _cell_names(kind: int | None, record_type: Any) -> list[Hashable]:
    return [(kind, record_type.__name__, field) for field in record_type._fields]


@cache
def _loaded_record(kind: int | None, record_type: Any) -> Any:
    index, names = None if kind is None else lane(kind), _cell_names(kind, record_type)
    dtypes = [DTYPE_OF[type(default)] for default in record_type()]
    return record_type(
        *(load(sent(name), it, index) for name, it in zip(names, dtypes, strict=True))
    )
