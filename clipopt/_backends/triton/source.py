"""Writing traced expressions out as a Triton kernel that runs as one program.

Single numbers are computed at the top level. Vectors are computed in a loop over a kind's lanes,
so one kernel serves any number of tensors. A vector that needs the result of a reduction waits for
a later round of loops.
"""

from __future__ import annotations

import hashlib
import linecache
import math
from collections.abc import Hashable
from functools import cache
from typing import TYPE_CHECKING

from ..tracing import NORMS, NUMBERS, Cell, Expression, Store, in_order

if TYPE_CHECKING:
    from triton import JITFunction

LANES = 128
# Bools are bytes, as in torch's memory. Triton's interpreter cannot broadcast a comparison itself.
DTYPES = {bool: "tl.int8", int: "tl.int64", float: "tl.float32"}
OPERATIONS = {
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "divide": "tl.div_rn({0}, {1})",
    "power": "tl.exp({1} * tl.log({0}))",
    "modulo": "{0} % {1}",
    "minimum": "tl.minimum({0}, {1})",
    "maximum": "tl.maximum({0}, {1})",
    "sqrt": "tl.sqrt_rn({0})",
    "log": "tl.log({0})",
    "exp": "tl.exp({0})",
    "isfinite": '(tl.abs({0}) < float("inf")).to(tl.int8)',
    "less": "({0} < {1}).to(tl.int8)",
    "at_most": "({0} <= {1}).to(tl.int8)",
    "equal": "({0} == {1}).to(tl.int8)",
    "unequal": "({0} != {1}).to(tl.int8)",
    "both": "{0} & {1}",
    "either": "{0} | {1}",
    "not_": "{0} ^ 1",
    "where": "tl.where({0} != 0, {1}, {2})",
    "cast": "{0}.to({dtype})",
}
REDUCTIONS = {  # Triton's name, the first value, and one more term
    "greatest": ("max", 'float("-inf")', "tl.maximum({0}, {1})"),
    "least": ("min", 'float("inf")', "tl.minimum({0}, {1})"),
    "total": ("sum", "0.0", "{0} + {1}"),
}
# Besides the address of each `Cell`, the host sends these for each kind.
LANE_COUNT, GROUPS, ROWS = "lane count", "groups", "rows"


def write_kernel(name: str, stores: list[Store], slots: dict[Hashable, int]) -> str:
    """Return the source of a kernel, and add the numbers that it needs from the host to ``slots``.

    The kernel's one argument is the vector of those numbers.
    """
    writer = _Writer(slots)
    # How many reductions must end, one after another, before each expression is known.
    rounds: dict[Expression, int] = {}
    for expression in in_order(value for _, value in stores):
        before = max([rounds[operand] for operand in expression.operands], default=0)
        rounds[expression] = before + (expression.op in REDUCTIONS)
    terms = {total: total.operands[0] for total in rounds if total.op in REDUCTIONS}
    # A kind's stores come in its last loop, so that no loop reads what another has written.
    last_loop: dict[int | None, int] = {}
    needs = [(term.kind, term) for term in terms.values()]
    for kind, needed in needs + [(cell.kind, value) for cell, value in stores]:
        last_loop[kind] = max(last_loop.get(kind, 0), rounds[needed])
    for round_ in range(max(last_loop.values()) + 1):
        for kind, last in last_loop.items():
            totals = [t for t, term in terms.items() if (term.kind, rounds[term]) == (kind, round_)]
            results = [store for store in stores if (store.cell.kind, last) == (kind, round_)]
            if kind is not None and (totals or results):
                writer.loop(kind, totals, results)
    writer.finish([store for store in stores if store.cell.kind is None])
    return "\n    ".join([f"def {name}(slots):", *writer.lines]) + "\n"


@cache
def load_kernel(name: str, source: str) -> JITFunction:
    """Return the kernel that `write_kernel` wrote. Triton compiles it at its first launch."""
    import triton
    import triton.language

    # Triton reads a function's source through inspect, which looks here before any file.
    path = f"<clipopt {name} {hashlib.sha256(source.encode()).hexdigest()[:16]}>"
    linecache.cache[path] = (len(source), None, source.splitlines(keepends=True), path)
    scope = {"tl": triton.language, "__name__": __name__}
    exec(compile(source, path, "exec"), scope)
    return triton.jit(scope[name])


class _Scope:
    """The top level, or the body of a loop. Equal code gets one variable."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.names: dict[Expression, str] = {}
        self.by_code: dict[str, str] = {}


class _Writer:
    def __init__(self, slots: dict[Hashable, int]) -> None:
        self._slots, self._top, self._body, self._variables = slots, _Scope(), _Scope(), 0
        self.lines = self._top.lines

    def loop(self, kind: int, reductions: list[Expression], stores: list[Store]) -> None:
        count, self._body = self._sent(self._top, (LANE_COUNT, kind)), _Scope()
        body, totals = self._body.lines, [self._new_name() for _ in reductions]
        # Spare lanes repeat the last tensor, so only what leaves the loop needs a mask.
        body.append(f"in_use = start + tl.arange(0, {LANES}) < {count}")
        body.append(f"lane = tl.minimum(start + tl.arange(0, {LANES}), {count} - 1)")
        for total, reduction in zip(totals, reductions, strict=True):
            _, first, combine = REDUCTIONS[reduction.op]
            term = f"tl.where(in_use, {self._name_of(reduction.operands[0])}, {first})"
            self.lines.append(f"{total} = tl.full([{LANES}], {first}, tl.float32)")
            body.append(f"{total} = {combine.format(total, term)}")
        self._store(self._body, stores, ", mask=in_use")
        self.lines.append(f"for start in range(0, {count}, {LANES}):")
        self.lines += [f"    {line}" for line in body]
        for total, reduction in zip(totals, reductions, strict=True):
            code = f"tl.{REDUCTIONS[reduction.op][0]}({total}, 0)"
            self._top.names[reduction] = self._assign(self._top, code)

    def finish(self, stores: list[Store]) -> None:
        self._store(self._top, stores, "")

    def _store(self, scope: _Scope, stores: list[Store], mask: str) -> None:
        values = [self._name_of(value) for _, value in stores]
        if stores:
            # Several threads read a cell that one of them overwrites.
            scope.lines.append("tl.debug_barrier()")
            # Read the addresses again. Held since the loads, they would fill the registers.
            scope.names.clear()
            scope.by_code.clear()
        for (cell, expression), value in zip(stores, values, strict=True):
            scope.lines.append(f"tl.store({self._pointer(cell, expression.dtype)}, {value}{mask})")

    def _name_of(self, expression: Expression) -> str:
        scope = self._top if expression.kind is None else self._body
        if expression not in scope.names:
            scope.names[expression] = self._assign(scope, self._code_of(expression))
        return scope.names[expression]

    def _code_of(self, expression: Expression) -> str:
        dtype, value = DTYPES[expression.dtype], expression.value
        if expression.op == "load":
            return f"tl.load({self._pointer(value, expression.dtype)})"
        if expression.op == "constant":
            literal = repr(value + 0) if math.isfinite(value) else f'float("{value}")'
            return f"tl.full((), {literal}, {dtype})"
        operands = map(self._name_of, expression.operands)
        return OPERATIONS[expression.op].format(*operands, dtype=dtype)

    def _pointer(self, cell: Cell, dtype: type) -> str:
        # A lane's addresses are read inside the loop. Held across it, they fill the registers.
        scope = self._top if cell.kind is None else self._body
        address, index = self._sent(scope, cell), ""
        if cell.kind is not None:
            indices = {NUMBERS: GROUPS, NORMS: ROWS}.get(cell.table)
            index = " + lane" if indices is None else f" + {self._lookup((indices, cell.kind))}"
        if cell.table == NUMBERS:  # it holds addresses, since a number may be a user's tensor
            address, index = self._assign(scope, f"tl.load({_as(address, int)}{index})"), ""
        return self._assign(scope, _as(address, dtype) + index)

    def _lookup(self, name: Hashable) -> str:
        """Return each lane's element of a vector of integers."""
        return self._assign(self._body, f"tl.load({_as(self._sent(self._body, name), int)} + lane)")

    def _sent(self, scope: _Scope, name: Hashable) -> str:
        slot = self._slots.setdefault(name, len(self._slots))
        return self._assign(scope, f"tl.load(slots + {slot})")

    def _assign(self, scope: _Scope, code: str) -> str:
        if code not in scope.by_code:
            scope.by_code[code] = self._new_name()
            scope.lines.append(f"{scope.by_code[code]} = {code}")
        return scope.by_code[code]

    def _new_name(self) -> str:
        self._variables += 1
        return f"v{self._variables}"


def _as(address: str, dtype: type) -> str:
    return f"{address}.to(tl.pointer_type({DTYPES[dtype]}))"
