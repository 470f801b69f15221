"""Writing a trace as a program for _evaluate.c."""

from array import array
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import NamedTuple

from ..tracing.expressions import REDUCTIONS, Cell, Expression, Store, in_order


class Program(NamedTuple):
    """The first three are arguments of ``evaluate``."""

    code: bytes
    constants: bytes
    registers: int
    tables: list[tuple[str, int | None]]  # the name and the kind of each that it must be given


class _Instruction(NamedTuple):
    op: str
    kind: int | None
    operands: tuple[int, ...] = ()  # the places of other instructions
    argument: Hashable = None  # a constant, or a cell


def compile_stores(
    stores: list[Store],
    kinds: Collection[int],
    fields: Mapping[tuple[str, bool], Sequence[str]],
    operations: list[str],
) -> Program:
    """Return a program that reads every cell before it writes any.

    Args:
        stores: The results.
        kinds: Those that have lanes. No code is written for the others.
        fields: Of each table, by its name and whether it is the run's.
        operations: The names of the interpreter's operations, in the order of their codes.
    """
    instructions = _Instructions(kinds).of(stores)
    registers = _allocate_registers(instructions)
    code, constants = array("i"), array("d")
    tables: dict[tuple[str, int | None], int] = {}
    for (op, kind, operands, argument), result in zip(instructions, registers, strict=True):
        table = field = 0
        if isinstance(argument, Cell):
            table = tables.setdefault((argument.table, kind), len(tables))
            field = fields[argument.table, kind is None].index(argument.field)
        elif isinstance(argument, str):
            field = len(constants)
            constants.append(float(argument))
        a, b, c = [*(registers[operand] for operand in operands), 0, 0, 0][:3]
        lanes = 0 if kind is None else kind + 1
        code.extend([operations.index(op), lanes, result, a, b, c, table, field])
    count = max(registers, default=0) + 1
    return Program(code.tobytes(), constants.tobytes(), count, list(tables))


class _Instructions:
    """Equal expressions get one instruction, and all operands of one have the same lanes."""

    def __init__(self, kinds: Collection[int]) -> None:
        self._kinds = {None, *kinds}
        self._places: dict[_Instruction, int] = {}
        self._place_of: dict[Expression, int] = {}

    def of(self, stores: list[Store]) -> list[_Instruction]:
        stores = [store for store in stores if store.cell.kind in self._kinds]
        for expression in in_order(store.value for store in stores):
            if expression.kind in self._kinds and expression.op != "constant":
                self._place_of[expression] = self._translate(expression)
        writes = [self._write(*store) for store in stores]
        return [*self._places, *writes]

    def _write(self, cell: Cell, value: Expression) -> _Instruction:
        return _Instruction("store", cell.kind, (self._spread(value, cell.kind),), cell)

    def _translate(self, expression: Expression) -> int:
        op, kind, operands = expression.op, expression.kind, expression.operands
        if op in REDUCTIONS:
            kind = operands[0].kind
            if kind not in self._kinds:
                return self._add(_Instruction(op, kind, (self._constant(0.0, None),)))
        places = tuple(self._spread(operand, kind) for operand in operands)
        if op == "cast":
            if operands[0].dtype is not float:
                return places[0]
            op = "truncate"
        return self._add(_Instruction(op, kind, places, expression.value))

    def _spread(self, expression: Expression, kind: int | None) -> int:
        """Return the place of an expression's value in the lanes of a kind."""
        if expression.op == "constant":
            return self._constant(expression.value, kind)
        place = self._place_of[expression]
        is_spread = expression.kind == kind
        return place if is_spread else self._add(_Instruction("broadcast", kind, (place,)))

    def _constant(self, value: float, kind: int | None) -> int:
        return self._add(_Instruction("constant", kind, (), repr(float(value))))  # −0.0 is not 0.0

    def _add(self, instruction: _Instruction) -> int:
        return self._places.setdefault(instruction, len(self._places))


def _allocate_registers(instructions: list[_Instruction]) -> list[int]:
    """Return each one's register. Reusing them keeps the lanes of many tensors in the cache."""
    last_use = {operand: i for i, use in enumerate(instructions) for operand in use.operands}
    registers: list[int] = []
    free: list[int] = []
    count = 0
    for i, instruction in enumerate(instructions):
        registers.append(free.pop() if free else count)
        count = max(count, registers[i] + 1)
        touched = sorted({i, *instruction.operands})
        free += [registers[place] for place in touched if last_use.get(place, i) == i]
    return registers
