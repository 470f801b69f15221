"""Scalars that record what the formulas do with them.

An expression is one number of the run, or a vector with a *lane* for each tensor of a *kind*.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..._formulas.arithmetic import ON_HOST, Arithmetic, Scalar

_PROMOTION = (bool, int, float)
REDUCTIONS = ("least", "greatest", "total")


class Cell(NamedTuple):
    """Where a number is read or written: a field of a table, in the run's row or in each lane's."""

    table: str
    field: str
    kind: int | None = None


def _operator(
    op: str, least: type = int, result: type | None = None, *, swapped: bool = False
) -> Callable[[Any, Any], Any]:
    def apply(first: Scalar, second: Scalar) -> Scalar:
        operands = _promote((second, first) if swapped else (first, second), least)
        return _derive(op, operands, result or operands[0].dtype)

    return apply


@dataclass(frozen=True, eq=False, slots=True, repr=False)
class Expression:
    """An operation on other expressions. Each backend has a table of the names of operations."""

    op: str
    dtype: type  # bool, int or float
    operands: tuple["Expression", ...] = ()
    kind: int | None = None  # whose lanes it has
    value: Any = None  # the number of a "constant", or the `Cell` of a "load"

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("multiply")
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", swapped=True)
    __truediv__ = _operator("divide", float)
    __rtruediv__ = _operator("divide", float, swapped=True)
    __and__ = __rand__ = _operator("both", bool)
    __or__ = __ror__ = _operator("either", bool)
    __lt__, __gt__ = _operator("less", int, bool), _operator("less", int, bool, swapped=True)
    __le__, __ge__ = _operator("at_most", int, bool), _operator("at_most", int, bool, swapped=True)
    __eq__, __ne__ = _operator("equal", int, bool), _operator("unequal", int, bool)
    __hash__ = object.__hash__

    def __neg__(self) -> Scalar:
        return self * -1

    def __mod__(self, divisor: int) -> Scalar:
        return _derive("modulo", _promote((cast(self, int), divisor), int), int)

    def __pow__(self, exponent: Scalar) -> Scalar:
        if not isinstance(exponent, Expression) and exponent == 2:
            return self * self
        return _operator("power", float)(self, exponent)  # the formulas' bases are positive

    def __bool__(self) -> bool:
        raise TypeError("a formula branched on a value; use ops.where")


class Store(NamedTuple):
    """A result of a trace, and where it goes."""

    cell: Cell
    value: Expression


def load(cell: Cell, dtype: type = float) -> Expression:
    """Return what a cell holds before the step."""
    return Expression("load", dtype, kind=cell.kind, value=cell)


def cast(value: Scalar, dtype: type) -> Expression:
    """Return a number or an expression as an expression of this dtype."""
    if not isinstance(value, Expression):
        return Expression("constant", dtype, value=dtype(value))
    if dtype is bool and value.dtype is not bool:
        return value != 0
    return value if value.dtype is dtype else _derive("cast", [value], dtype)


def in_order(results: Iterable[Expression]) -> list[Expression]:
    """Return every expression that the results need, each after its operands."""
    found: dict[Expression, None] = {}

    def visit(expression: Expression) -> None:
        if expression not in found:
            for operand in expression.operands:
                visit(operand)
            found[expression] = None

    for result in results:
        visit(result)
    return list(found)


def _derive(op: str, operands: list[Expression], dtype: type) -> Expression:
    (kind,) = {operand.kind for operand in operands} - {None} or {None}
    return Expression(op, dtype, tuple(operands), kind)


def _promote(values: tuple[Scalar, ...], least: type) -> list[Expression]:
    dtypes = [value.dtype if isinstance(value, Expression) else type(value) for value in values]
    dtype = max(least, *dtypes, key=_PROMOTION.index)
    return [cast(value, dtype) for value in values]


def _function(op: str, least: type = float, result: type | None = None) -> Any:
    def apply(*values: Scalar) -> Scalar:
        if not any(isinstance(value, Expression) for value in values):
            return getattr(ON_HOST, op)(*values)
        operands = _promote(values, least)
        return _derive(op, operands, result or operands[0].dtype)

    return apply


def _reduction(op: str) -> Callable[[Scalar], Scalar]:
    def apply(value: Scalar) -> Scalar:
        if not isinstance(value, Expression) or value.kind is None:
            return value
        return Expression(op, float, (cast(value, float),))

    return apply


def _where(condition: Scalar, chosen: Scalar, otherwise: Scalar) -> Scalar:
    if chosen is otherwise or not isinstance(condition, Expression):
        return chosen if chosen is otherwise or condition else otherwise
    choices = _promote((chosen, otherwise), bool)
    return _derive("where", [condition, *choices], choices[0].dtype)


def _choose(condition: Scalar, chosen: Any, otherwise: Any) -> Any:
    return type(chosen)(*[_where(condition, *pair) for pair in zip(chosen, otherwise, strict=True)])


TRACING = Arithmetic(
    where=_where,
    choose=_choose,
    minimum=_function("minimum"),
    maximum=_function("maximum"),
    sqrt=_function("sqrt"),
    isfinite=_function("isfinite", result=bool),
    real=lambda value: cast(value, float) if isinstance(value, Expression) else float(value),
    not_=_function("not_", bool),
    any=lambda flags: _reduction("greatest")(flags) > 0,
    least=_reduction("least"),
    greatest=_reduction("greatest"),
    total=_reduction("total"),
    log=_function("log"),
    exp=_function("exp"),
)
