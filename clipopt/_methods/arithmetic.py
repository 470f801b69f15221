"""The few operations that let one formula run on Python numbers and on device scalars.

Formulas never branch on a value, only on a setting, so on a GPU they need no host sync.
"""

import math
import operator
from collections import namedtuple
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

Scalar = Any
"""A Python number, a 0-d tensor, or a vector with one element for each parameter tensor."""
Record = tuple[Scalar, ...]
"""A named tuple of scalars. A rule declares its options, state and coefficients as such."""
RecordT = TypeVar("RecordT", bound=Record)

# Sums, quotients and small multiples of numbers in this range stay finite in float32.
SMALLEST = 1e-30
LARGEST = 1e37


@dataclass(frozen=True, slots=True)
class Arithmetic:
    """What the formulas need beyond Python's operators."""

    where: Callable[[Scalar, Scalar, Scalar], Scalar]
    choose: Callable[[Scalar, Any, Any], Any]  # `where`, field by field, on named tuples
    minimum: Callable[[Scalar, Scalar], Scalar]
    maximum: Callable[[Scalar, Scalar], Scalar]
    sqrt: Callable[[Scalar], Scalar]
    isfinite: Callable[[Scalar], Scalar]
    real: Callable[[Scalar], Scalar]
    not_: Callable[[Scalar], Scalar]
    any: Callable[[Scalar], Scalar]
    least: Callable[[Scalar], Scalar]  # this and the next two reduce a vector to one number
    greatest: Callable[[Scalar], Scalar]
    total: Callable[[Scalar], Scalar]
    log: Callable[[Scalar], Scalar]
    exp: Callable[[Scalar], Scalar]


def replaced(record: RecordT, **fields: Scalar) -> RecordT:
    """Return a named tuple with some new values. torch 2.6 cannot compile ``_replace``."""
    kind: Any = type(record)
    values = list(record)
    for name, value in fields.items():
        values[kind._fields.index(name)] = value
    return kind(*values)


def join_records(name: str, *record_types: Any) -> Any:
    """Return a named tuple type with the fields and the defaults of several, in their order."""
    fields = [field for record_type in record_types for field in record_type._fields]
    defaults = [value for part in record_types for value in part._field_defaults.values()]
    return namedtuple(name, fields, defaults=defaults)


def _where(condition: bool, chosen: Scalar, otherwise: Scalar) -> Scalar:
    return chosen if condition else otherwise


ON_HOST = Arithmetic(
    where=_where,
    choose=_where,
    minimum=min,
    maximum=max,
    sqrt=math.sqrt,
    isfinite=math.isfinite,
    real=float,
    not_=operator.not_,
    any=bool,
    least=float,
    greatest=float,
    total=float,
    log=math.log,
    exp=math.exp,
)
