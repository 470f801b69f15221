"""Scalars that record what the formulas do with them, as pieces of Triton source.

An expression is one number, or a vector with a *lane* for each tensor of a bucket.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

from ..._formulas.arithmetic import ON_HOST, Arithmetic, Scalar

# Bools are bytes, as in torch's memory. Triton's interpreter cannot broadcast a comparison itself.
BOOL, INTEGER, REAL = "tl.int8", "tl.int64", "tl.float32"
DTYPE_OF = {bool: BOOL, int: INTEGER, float: REAL}
_PROMOTION = (BOOL, INTEGER, REAL)


def _comparison(sign: str) -> Callable[[Any, Any], Any]:
    return _operator(f"({{0}} {sign} {{1}}).to({BOOL})", result=BOOL)


def _operator(
    code: str, least: str = INTEGER, result: str | None = None, *, swapped: bool = False
) -> Callable[[Any, Any], Any]:
    def apply(first: Scalar, second: Scalar) -> Scalar:
        operands = _promote((second, first) if swapped else (first, second), least)
        return _derive(code, operands, result or operands[0].dtype)

    return apply


@dataclass(frozen=True, eq=False, slots=True)
class Expression:
    """``code``, with ``{0}`` and so on for its operands."""

    code: str
    dtype: str
    operands: tuple["Expression", ...] = ()
    bucket: int | None = None  # whose lanes it has
    slot: Hashable = None  # the name of a number that the host sends, which is ``{slot}``
    reduces: bool = False  # ``code`` is then a key of `source.REDUCTIONS`

    __add__ = __radd__ = _operator("{0} + {1}")
    __mul__ = __rmul__ = _operator("{0} * {1}")
    __sub__, __rsub__ = _operator("{0} - {1}"), _operator("{0} - {1}", swapped=True)
    __truediv__ = _operator("tl.div_rn({0}, {1})", REAL)
    __rtruediv__ = _operator("tl.div_rn({0}, {1})", REAL, swapped=True)
    __and__ = __rand__ = _operator("{0} & {1}", BOOL)
    __or__ = __ror__ = _operator("{0} | {1}", BOOL)
    __lt__, __le__ = _comparison("<"), _comparison("<=")
    __gt__, __ge__ = _comparison(">"), _comparison(">=")
    __eq__, __ne__ = _comparison("=="), _comparison("!=")
    __hash__ = object.__hash__

    def __neg__(self) -> Scalar:
        return self * -1

    def __mod__(self, divisor: int) -> Scalar:
        return _derive("{0} % {1}", _promote((cast(self, INTEGER), divisor), INTEGER), INTEGER)

    def __pow__(self, exponent: Scalar) -> Scalar:
        if not isinstance(exponent, Expression) and exponent == 2:
            return self * self
        return TRACING.exp(exponent * TRACING.log(self))  # the formulas' bases are positive

    def __bool__(self) -> bool:
        raise TypeError("a formula branched on a value; use ops.where")


def cast(value: Scalar, dtype: str) -> Expression:
    """Return a number or an expression as an expression of this dtype."""
    if isinstance(value, Expression):
        return value if value.dtype == dtype else _derive(f"{{0}}.to({dtype})", [value], dtype)
    number = float(value) if dtype == REAL else int(value)
    literal = repr(number) if math.isfinite(number) else f'float("{number}")'
    return Expression(f"tl.full((), {literal}, {dtype})", dtype)


def sent(name: Hashable) -> Expression:
    """Return an integer, usually an address, that the host sends under this name at each step."""
    return Expression("tl.load(slots + {slot})", INTEGER, slot=name)


def lane(bucket: int) -> Expression:
    """Return each tensor's place in a bucket."""
    return Expression("lane", INTEGER, bucket=bucket)


def pointer(address: Expression, dtype: str, index: Expression | None = None) -> Expression:
    """Return a pointer to an element of the vector at an address."""
    if index is not None and address.bucket is None:
        # Read inside the loop over lanes. Held across it, the addresses would fill the registers.
        address = replace(address, bucket=index.bucket)
    first = _derive(f"{{0}}.to(tl.pointer_type({dtype}))", [address], "pointer")
    return first if index is None else _derive("{0} + {1}", [first, index], "pointer")


def load(address: Expression, dtype: str, index: Expression | None = None) -> Expression:
    """Return an element of the vector at an address."""
    return _derive("tl.load({0})", [pointer(address, dtype, index)], dtype)


def _derive(code: str, operands: list[Expression], dtype: str) -> Expression:
    (bucket,) = {it.bucket for it in operands} - {None} or {None}
    return Expression(code, dtype, tuple(operands), bucket)


def _promote(values: tuple[Scalar, ...], least: str) -> list[Expression]:
    dtypes = [it.dtype if isinstance(it, Expression) else DTYPE_OF[type(it)] for it in values]
    dtype = max(least, *dtypes, key=_PROMOTION.index)
    return [cast(value, dtype) for value in values]


def _function(on_host: Callable[..., Any], code: str, least: str, result: str | None = None) -> Any:
    def apply(*values: Scalar) -> Scalar:
        if not any(isinstance(value, Expression) for value in values):
            return on_host(*values)
        operands = _promote(values, least)
        return _derive(code, operands, result or operands[0].dtype)

    return apply


def _reduction(name: str) -> Callable[[Scalar], Scalar]:
    def apply(value: Scalar) -> Scalar:
        if not isinstance(value, Expression) or value.bucket is None:
            return value
        return cast(Expression(name, REAL, (cast(value, REAL),), reduces=True), value.dtype)

    return apply


def _where(condition: Scalar, chosen: Scalar, otherwise: Scalar) -> Scalar:
    if chosen is otherwise or not isinstance(condition, Expression):
        return chosen if chosen is otherwise or condition else otherwise
    choices = _promote((chosen, otherwise), BOOL)
    return _derive("tl.where({0} != 0, {1}, {2})", [condition, *choices], choices[0].dtype)


def _choose(condition: Scalar, chosen: Any, otherwise: Any) -> Any:
    return type(chosen)(*[_where(condition, *pair) for pair in zip(chosen, otherwise, strict=True)])


TRACING = Arithmetic(
    where=_where,
    choose=_choose,
    minimum=_function(ON_HOST.minimum, "tl.minimum({0}, {1})", REAL),
    maximum=_function(ON_HOST.maximum, "tl.maximum({0}, {1})", REAL),
    sqrt=_function(ON_HOST.sqrt, "tl.sqrt_rn({0})", REAL),
    isfinite=_function(ON_HOST.isfinite, '(tl.abs({0}) < float("inf")).to(tl.int8)', REAL, BOOL),
    real=_function(ON_HOST.real, "{0}", REAL),
    not_=_function(ON_HOST.not_, "{0} ^ 1", BOOL),
    any=_reduction("max"),
    least=_reduction("min"),
    greatest=_reduction("max"),
    total=_reduction("sum"),
    log=_function(ON_HOST.log, "tl.log({0})", REAL),
    exp=_function(ON_HOST.exp, "tl.exp({0})", REAL),
)
