"""The scalars of a step, on a device, behind the dicts that own them."""

from collections.abc import Hashable
from functools import cache
from itertools import chain
from operator import is_, itemgetter
from typing import Any

import torch
from torch import Tensor

from .._interfaces.backend import Cache
from .._interfaces.tensors import State
from .._torch_compat import dict_version
from .device_scalars import place, place_vector


@cache
def _getter(record_type: Any) -> Any:
    """Return a function from a dict to a tuple of the record's fields."""
    get = itemgetter(*record_type._fields)
    return get if len(record_type._fields) > 1 else lambda found: (get(found),)


class DeviceTable:
    """One tensor for each dtype, a field to a row, which every step updates in place.

    The dicts hold views of its cells, so they are always current. If a user or a load puts
    anything else in them, `describes` notices and the backend builds a new table. `record` holds
    views of the rows.
    """

    def __init__(
        self, record_type: Any, dicts: list[State], per_tensor: bool, like: Tensor
    ) -> None:
        self._type, self._dicts, self._like = record_type, dicts, like
        self._checked_versions: list[int] | None = None
        rows = list(map(_getter(record_type), dicts))
        if per_tensor or len(set(rows)) > 1:
            self._allocate([place_vector(values, like) for values in zip(*rows, strict=True)])
        else:
            self._allocate([place(value, like) for value in rows[0]])

    def describes(self, dicts: list[State], like: Tensor) -> bool:
        """Say whether these are the table's dicts, and still hold its cells."""
        if (like.dtype, like.device) != (self._like.dtype, self._like.device):
            return False
        versions = list(map(dict_version, dicts))
        if versions == self._checked_versions:
            return True
        # A version also changes with entries that are not the table's.
        is_same = (
            len(dicts) == len(self._dicts)
            and all(map(is_, dicts, self._dicts))
            and all(map(is_, chain(*map(_getter(self._type), dicts)), self._cells))
        )
        if is_same:
            self._checked_versions = versions
        return is_same

    def write(self, record: Any) -> None:
        """Store a new record."""
        values = [place(value, self._like) for value in record]
        if max(value.dim() for value in values) > self.record[0].dim():
            self._allocate(values)  # tensors that shared their scalars have come to differ
            return
        for block, fields in self._blocks:
            block.copy_(torch.stack([values[field].expand(block.shape[1:]) for field in fields]))

    def _allocate(self, values: list[Tensor]) -> None:
        shape = (len(self._dicts),) if any(value.dim() for value in values) else ()
        # The type of a field's default decides, so a count that was loaded as 0 stays real.
        kinds = {bool: torch.bool, int: torch.int64, float: self._like.dtype}
        pairs = zip(values, self._type(), strict=True)
        values = [value.to(kinds[type(default)]) for value, default in pairs]
        self._blocks = []
        columns: dict[int, Tensor] = {}
        for dtype in dict.fromkeys(value.dtype for value in values):
            fields = [field for field, value in enumerate(values) if value.dtype == dtype]
            block = torch.stack([values[field].expand(shape) for field in fields])
            self._blocks.append((block, fields))
            columns.update(zip(fields, block.unbind(), strict=True))
        self.record = self._type._make(columns[field] for field in range(len(values)))
        cells = [field.unbind() if shape else [field] * len(self._dicts) for field in self.record]
        rows = list(zip(*cells, strict=True))
        for found, row in zip(self._dicts, rows, strict=True):
            found.update(zip(self._type._fields, row, strict=True))
        self._cells = list(chain(*rows))


class DeviceTables:
    """The tables of one step. Those of the last step serve again while they describe the dicts."""

    def __init__(self, cache: Cache, like: Tensor) -> None:
        self._like, self._known = like, cache.get("scalar tables", {})
        self._used = cache["scalar tables"] = dict[Any, DeviceTable]()

    def get(self, key: tuple[Hashable, Any, bool], dicts: list[State]) -> DeviceTable:
        """Return the table of an owner, a record type and whether each dict has its own row."""
        table, (_, record_type, per_tensor) = self._known.get(key), key
        if table is None or not table.describes(dicts, self._like):
            table = DeviceTable(record_type, dicts, per_tensor, self._like)
        self._used[key] = table
        return table
