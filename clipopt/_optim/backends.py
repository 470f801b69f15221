"""The two ways to carry out a step: where its scalars live, and which kernels it calls."""

from collections.abc import Sequence
from functools import reduce
from itertools import chain, repeat
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._formulas.arithmetic import ON_HOST, Arithmetic, Scalar
from .._formulas.clipping import merge_sizes
from .._formulas.methods import Coefficients, Weight
from .._formulas.records import History, Progress, Settings, Sizes, Update
from .._kernels import fused, torch_norms, torch_updates
from .._kernels.batch import Batch
from .._kernels.device_scalars import arithmetic_like, place, place_vector
from .parcels import Parcel, State
from .sharding import Scope

_read_progress = itemgetter(*Progress._fields)
_read_history = itemgetter(*History._fields)
_batch_of, _shard_of = attrgetter("batch"), attrgetter("shard")
_NUMBERS = Settings._fields[:5]


class Method(NamedTuple):
    """An update rule, as each layer knows it."""

    coefficients: Coefficients
    torch_rule: torch_updates.Rule
    fused_rule: str
    weight: Weight | None = None


class Backend(Protocol):
    """A backend for one step.

    Each batch has a list of sizes, histories and updates. It has one item, except in tensor mode
    on the fused backend, where it has one for each tensor; the torch backend uses vectors there.
    """

    name: str
    batches: list[Batch]

    def arithmetic(self) -> Arithmetic:
        """Return the operations on this backend's scalars."""

    def adopt(self, settings: Settings) -> Settings:
        """Return the settings with their numbers where this backend keeps scalars."""

    def read_progress(self, record: State) -> Progress:
        """Return the counters stored in a dict."""

    def read_history(self, record: State) -> History:
        """Return the history stored in a dict."""

    def read_each(self, records: list[State], name: str) -> list[Scalar]:
        """Return a number that each tensor of a batch has to itself."""

    def write_each(self, records: list[State], name: str, values: Sequence[Scalar]) -> None:
        """Store such a number."""

    def measure(self, survey: Scalar) -> tuple[list[list[Sizes]], Sizes]:
        """Return the sizes for each batch, and those of the whole model."""

    def update(self, method: Method, updates: list[list[Update]], applied: Scalar) -> None:
        """Move the tensors of each batch, if ``applied``."""


def choose_backend(
    wanted: str, parcels: list[Parcel], scope: Scope, example: Tensor, vetted: list[fused.Vetted]
) -> Backend:
    """Return the fused backend if it is allowed and can take every tensor.

    ``vetted`` is the caller's memory of earlier checks, which this brings up to date.
    """
    if wanted != "torch":
        try:
            if not example.is_cpu:
                raise fused.Unfit(f"it runs on the CPU, not on {example.device}")
            return FusedBackend(parcels, scope, vetted)
        except fused.Unfit as reason:
            if wanted == "fused":
                message = f'backend="fused" cannot run here: {reason}. Use backend="auto".'
                raise RuntimeError(message) from None
    vetted.clear()
    return TorchBackend(parcels, scope, example)


def _spans_ranks(parcels: Sequence[Parcel], scope: Scope) -> bool:
    return scope.process_group is not None or any(map(_shard_of, parcels))


class FusedBackend:
    """C kernels on CPU memory, and Python numbers for scalars."""

    name = "fused"

    def __init__(self, parcels: list[Parcel], scope: Scope, vetted: list[fused.Vetted]) -> None:
        self.batches = list(map(_batch_of, parcels))
        self._tables = list(map(fused.tabulate, self.batches, chain(vetted, repeat(None))))
        vetted[:] = [table.vetted for table in self._tables if table.vetted.pinned]
        self._parcels, self._scope = parcels, scope

    def arithmetic(self) -> Arithmetic:
        return ON_HOST

    def adopt(self, settings: Settings) -> Settings:
        return settings

    def read_progress(self, record: State) -> Progress:
        values = _read_progress(record)
        return Progress._make(values if type(values[0]) is int else map(to_number, values))

    def read_history(self, record: State) -> History:
        return History._make(map(float, _read_history(record)))

    def read_each(self, records: list[State], name: str) -> list[Scalar]:
        return [float(record[name]) for record in records]

    def write_each(self, records: list[State], name: str, values: Sequence[Scalar]) -> None:
        for record, value in zip(records, values, strict=True):
            record[name] = value

    def measure(self, survey: Scalar) -> tuple[list[list[Sizes]], Sizes]:
        sizes = [fused.measure(table, survey) for table in self._tables]
        if not _spans_ranks(self._parcels, self._scope):
            return sizes, reduce(merge_sizes, chain(*sizes))
        like = torch.empty((), dtype=torch.float64, device="cpu")
        shards = [parcel.shard for parcel in self._parcels]
        tables, total = self._scope.reduce(list(map(like.new_tensor, sizes)), shards, like)
        return [list(map(Sizes._make, t.tolist())) for t in tables], Sizes._make(total.tolist())

    def update(self, method: Method, updates: list[list[Update]], applied: Scalar) -> None:
        if applied:
            for table, rows in zip(self._tables, updates, strict=True):
                if rows:
                    fused.apply(method.fused_rule, table, rows)


class TorchBackend:
    """Tensor operations on any device, and scalars that never leave it."""

    name = "torch"

    def __init__(self, parcels: list[Parcel], scope: Scope, example: Tensor) -> None:
        dtypes = {parcel.batch.params[0].dtype for parcel in parcels}
        dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        self._like = example.new_empty((), dtype=dtype)
        self.batches = [p.batch._replace(settings=self.adopt(p.batch.settings)) for p in parcels]
        self._shards = [parcel.shard for parcel in parcels]
        self._scope = scope if _spans_ranks(parcels, scope) else None

    def arithmetic(self) -> Arithmetic:
        return arithmetic_like(self._like)

    def adopt(self, settings: Settings) -> Settings:
        # As tensors, numbers that change at each step do not make torch.compile start again.
        numbers: dict[str, Any] = {n: place(getattr(settings, n), self._like) for n in _NUMBERS}
        return settings._replace(**numbers)

    def read_progress(self, record: State) -> Progress:
        return Progress._make(place(value, self._like) for value in _read_progress(record))

    def read_history(self, record: State) -> History:
        return History._make(place(value, self._like) for value in _read_history(record))

    def read_each(self, records: list[State], name: str) -> list[Scalar]:
        return [place_vector([record[name] for record in records], self._like)]

    def write_each(self, records: list[State], name: str, values: Sequence[Scalar]) -> None:
        for record, value in zip(records, values[0].unbind(), strict=True):
            record[name] = value

    def measure(self, survey: Scalar) -> tuple[list[list[Sizes]], Sizes]:
        tables = [torch_norms.measure(b, survey is not False).to(self._like) for b in self.batches]
        if self._scope is None:
            total = torch_norms.merge_rows(torch.cat(tables))
        else:
            tables, total = self._reduce(self._scope, tables)
        return [[Sizes(*table.unbind(1))] for table in tables], Sizes(*total.unbind())

    @torch._disable_dynamo
    def _reduce(self, scope: Scope, tables: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        # On a CPU another rank may be running the fused backend, which sends float64.
        wire = self._like.double() if self._like.is_cpu else self._like
        tables, total = scope.reduce(tables, self._shards, wire)
        return [table.to(self._like) for table in tables], total.to(self._like)

    def update(self, method: Method, updates: list[list[Update]], applied: Scalar) -> None:
        for batch, rows in zip(self.batches, updates, strict=True):
            if rows:
                torch_updates.apply(method.torch_rule, batch, rows[0], applied)


def to_number(value: Any) -> Any:
    """Return a scalar as a Python number, waiting for its device if need be."""
    return value.tolist() if isinstance(value, Tensor) else value
