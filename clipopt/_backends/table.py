"""The scalars that last between steps: a table with a row for each field.

A *holder* is a dict that owns a column: a parameter's state, or the run's record. Its entry is a
view of the table, which torch, C and Triton all change in place. Anything else that writes puts a
tuple there, and the next step builds a new table. So a column follows its state wherever a user
or a framework takes it, and a shallow copy of the holder is enough to undo a write.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate, chain
from operator import is_, itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from .._methods.arithmetic import Scalar
from .._methods.rule import State
from .backend import Job
from .host import CAPTURED_TOO_SOON, can_read, is_capturing, to_numbers

COUNTS, SCALARS = "counts", "scalars"  # the keys of the columns in their holders
_column_of = itemgetter(SCALARS)


class Fields:
    """The rows of a table. The type of a field's default is that of its values."""

    def __init__(self, key: str, defaults: Mapping[str, Scalar]) -> None:
        self.key, self.names, self.defaults = key, tuple(defaults), tuple(defaults.values())
        self.rows = {name: row for row, name in enumerate(defaults)}

    def column(self, values: Mapping[str, Scalar]) -> tuple[float, ...]:
        """Return a column of the named values, with the default of each that they lack."""
        pairs = zip(self.names, self.defaults, strict=True)
        return tuple([type(default)(values.get(name, default)) for name, default in pairs])

    def get(self, holder: State, name: str) -> Scalar:
        """Return a number, or a view of its cell if to read it would be a host sync."""
        column, row = holder[self.key], self.rows[name]
        if not can_read(column):
            return column[row]
        numbers = column.tolist() if isinstance(column, Tensor) else column
        return type(self.defaults[row])(numbers[row])

    def copy(self, holder: State) -> dict[str, Scalar]:
        """Return a holder's values as they are now, with no host sync."""
        column = holder[self.key]
        if can_read(column):
            return self.read([holder])[0]
        return dict(zip(self.names, column.clone().unbind(), strict=True))

    def read(self, holders: Iterable[State]) -> list[dict[str, float]]:
        """Return the numbers of each holder, for one host sync. A meta tensor has the defaults."""
        columns = [holder[self.key] for holder in holders]
        columns = [self.defaults if getattr(c, "is_meta", False) else c for c in columns]
        named = [dict(zip(self.names, column, strict=False)) for column in to_numbers(columns)]
        if self.key == COUNTS:  # C keeps them as doubles
            return [dict(zip(self.names, self.column(values), strict=True)) for values in named]
        return named

    def write(self, holders: Sequence[State], values: Mapping[str, Scalar]) -> None:
        """Set some numbers of each holder, for one host sync."""
        for holder, old in zip(holders, self.read(holders), strict=True):
            holder[self.key] = self.column({**old, **values})

    def gather(self, holders: Sequence[State], device: torch.device, dtype: torch.dtype) -> Tensor:
        """Return a new table of some holders' columns."""
        columns = [holder[self.key] for holder in holders]
        tuples = {id(column): column for column in columns if not isinstance(column, Tensor)}
        numbers = torch.tensor([self.defaults, *tuples.values()], dtype=dtype, device="cpu")
        defaults, *uploaded = numbers.to(device, non_blocking=True).unbind()
        vectors = dict(zip(tuples, uploaded, strict=True))
        columns = [vectors[id(c)] if id(c) in vectors else c.to(device, dtype) for c in columns]
        return torch.stack(columns, 1) if columns else defaults[:, None][:, :0]


class Layout(NamedTuple):
    """The fields of a rule. The run's counts stand apart, as float32 would stop them at 2²⁴."""

    counts: Fields
    run: Fields
    tensor: Fields


class Table:
    """The columns of some holders. Making it turns their entries into views."""

    def __init__(self, fields: Fields, holders: list[State], values: Tensor, for_c: bool) -> None:
        self.fields, self.values = fields, values
        if for_c:  # C is given the memory itself, so that it can check each index
            self.memory = bytearray(values.nbytes + values.element_size())
            self.values = torch.frombuffer(self.memory, dtype=values.dtype)[:-1].view_as(values)
            self.values.copy_(values)
        self.columns = self.values.unbind(1)
        for holder, column in zip(holders, self.columns, strict=True):
            holder[fields.key] = column


class Tables:
    """The tables of one backend, for some buckets in some order."""

    def __init__(
        self,
        job: Job,
        layout: Layout,
        buckets: dict[int, list[State]],
        form: tuple[str, torch.device, torch.dtype],
    ) -> None:
        (_, device, dtype), for_c = form, form[0] == "fused"
        if is_capturing(device):  # each replay would set the scalars back
            raise RuntimeError(CAPTURED_TOO_SOON)
        known, tables = job.cache.get("tables"), []
        holders = [job.record], [job.record], list(chain(*buckets.values()))
        for i, (fields, of_table) in enumerate(zip(layout, holders, strict=True)):
            # The run's tables stay while they can, since a new one makes the host lose its place.
            if (
                i < 2
                and known
                and known.form == form
                and known.columns[i] is job.record[fields.key]
            ):
                tables.append((known.counts, known.run)[i])
                continue
            values = fields.gather(of_table, device, dtype if i or for_c else torch.int64)
            tables.append(Table(fields, of_table, values, for_c))
        self.counts, self.run, self.tensor = tables
        self.form, self.sizes = form, [(i, len(states)) for i, states in buckets.items()]
        self.columns = [column for table in tables for column in table.columns]
        starts = accumulate(map(len, buckets.values()), initial=0)
        self.first_column = dict(zip(buckets, starts, strict=False))

    @classmethod
    def of(
        cls, job: Job, layout: Layout, order: Iterable[int], backend: str, dtype: torch.dtype
    ) -> "Tables":
        """Return the last step's if the holders have just their columns, or else new ones."""
        # A clipper's tensors have no column unless each has its own threshold.
        buckets = {i: job.buckets[i].states for i in order if SCALARS in job.buckets[i].states[0]}
        known, form = job.cache.get("tables"), (backend, job.example.device, dtype)
        columns = map(_column_of, chain([job.record], *buckets.values()))
        if not (
            known
            and (known.form, known.sizes) == (form, [(i, len(buckets[i])) for i in buckets])
            and all(map(is_, chain([job.record[COUNTS]], columns), known.columns))
        ):
            known = job.cache["tables"] = cls(job, layout, buckets, form)
        return known

    def holding(self, key: str, is_of_run: bool) -> Table:
        """Return the table of a traced cell."""
        return self.counts if key == COUNTS else self.run if is_of_run else self.tensor
