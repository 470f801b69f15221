"""Writing traced expressions out as a Triton kernel that runs as one program.

Single numbers are computed at the top level. Vectors are computed in a loop over a bucket's lanes,
so one kernel serves any number of tensors. A vector that needs the result of a reduction waits for
a later round of loops.
"""

import hashlib
import linecache
from collections.abc import Hashable
from functools import cache
from typing import Any, NamedTuple

from ..._formulas.arithmetic import Scalar
from .expressions import Expression, cast, pointer, sent

LANES = 128
REDUCTIONS = {  # the first value, and one more term
    "max": ('float("-inf")', "tl.maximum({0}, {1})"),
    "min": ('float("inf")', "tl.minimum({0}, {1})"),
    "sum": ("0.0", "{0} + {1}"),
}


class Store(NamedTuple):
    """A result of the kernel, and where it goes."""

    target: Expression
    value: Expression


def store(address: Expression, dtype: str, value: Scalar, index: Expression | None = None) -> Store:
    """Return the opposite of `expressions.load`."""
    return Store(pointer(address, dtype, index), cast(value, dtype))


def write_kernel(name: str, stores: list[Store], slots: dict[Hashable, int]) -> str:
    """Return the source of a kernel, and add the numbers that it needs from the host to ``slots``.

    The kernel's one argument is the vector of those numbers.
    """
    writer = _Writer(slots)
    rounds: dict[Expression, int] = {}
    for target, value in stores:
        _find_rounds(target, rounds)
        _find_rounds(value, rounds)
    # A bucket's stores come in its last loop, so that no loop reads what another has written.
    last_loop: dict[int | None, int] = {}
    reductions = [it for it in rounds if it.reduces]
    for bucket, needed in [
        *((it.operands[0].bucket, it.operands[0]) for it in reductions),
        *((target.bucket, value) for target, value in stores),
    ]:
        last_loop[bucket] = max(last_loop.get(bucket, 0), rounds[needed])
    for round_ in range(max(last_loop.values()) + 1):
        for bucket, last in last_loop.items():
            own = [it for it in reductions if it.operands[0].bucket == bucket]
            own = [it for it in own if rounds[it.operands[0]] == round_]
            results = [it for it in stores if it.target.bucket == bucket and round_ == last]
            if bucket is not None and (own or results):
                writer.loop(bucket, own, results)
    writer.finish([it for it in stores if it.target.bucket is None])
    return "\n    ".join([f"def {name}(slots):", *writer.lines]) + "\n"


@cache
def load_kernel(name: str, source: str) -> Any:
    """Return the kernel that `write_kernel` wrote. Triton compiles it at its first launch."""
    import triton
    import triton.language

    # Triton reads a function's source through inspect, which looks here before any file.
    path = f"<clipopt {name} {hashlib.sha256(source.encode()).hexdigest()[:16]}>"
    linecache.cache[path] = (len(source), None, source.splitlines(keepends=True), path)
    scope = {"tl": triton.language, "__name__": __name__}
    exec(compile(source, path, "exec"), scope)
    return triton.jit(scope[name])


def _find_rounds(expression: Expression, rounds: dict[Expression, int]) -> int:
    """Note how many reductions must end, one after another, before each expression is known."""
    if expression not in rounds:
        before = max([_find_rounds(it, rounds) for it in expression.operands], default=0)
        rounds[expression] = before + expression.reduces
    return rounds[expression]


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

    def loop(self, bucket: int, reductions: list[Expression], stores: list[Store]) -> None:
        count, self._body = self._name_of(sent(("tensors", bucket))), _Scope()
        body, totals = self._body.lines, [self._new_name() for _ in reductions]
        # Spare lanes repeat the last tensor, so only what leaves the loop needs a mask.
        body.append(f"in_use = start + tl.arange(0, {LANES}) < {count}")
        body.append(f"lane = tl.minimum(start + tl.arange(0, {LANES}), {count} - 1)")
        for total, reduction in zip(totals, reductions, strict=True):
            first, combine = REDUCTIONS[reduction.code]
            term = f"tl.where(in_use, {self._name_of(reduction.operands[0])}, {first})"
            self.lines.append(f"{total} = tl.full([{LANES}], {first}, tl.float32)")
            body.append(f"{total} = {combine.format(total, term)}")
        self._store(self._body, stores, ", mask=in_use")
        self.lines += [f"for start in range(0, {count}, {LANES}):", *(f"    {it}" for it in body)]
        for total, reduction in zip(totals, reductions, strict=True):
            code = f"tl.{reduction.code}({total}, 0)"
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
        for (target, _), value in zip(stores, values, strict=True):
            scope.lines.append(f"tl.store({self._name_of(target)}, {value}{mask})")

    def _name_of(self, expression: Expression) -> str:
        scope = self._top if expression.bucket is None else self._body
        if expression not in scope.names:
            operands, slot = [self._name_of(it) for it in expression.operands], expression.slot
            place = None if slot is None else self._slots.setdefault(slot, len(self._slots))
            code = expression.code.format(*operands, slot=place)
            scope.names[expression] = self._assign(scope, code)
        return scope.names[expression]

    def _assign(self, scope: _Scope, code: str) -> str:
        if code.isidentifier():
            return code
        if code not in scope.by_code:
            scope.by_code[code] = self._new_name()
            scope.lines.append(f"{scope.by_code[code]} = {code}")
        return scope.by_code[code]

    def _new_name(self) -> str:
        self._variables += 1
        return f"v{self._variables}"
