"""Running a trace in _evaluate.c: its program, and the numbers that it reads and writes."""

from array import array
from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import lru_cache
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._methods.clipping import Norms
from ..backend import Job
from ..table import COUNTS, SCALARS, Tables
from ..tracing import (
    COEFFICIENTS,
    FLAG_NAMES,
    FLAGS,
    NORMS,
    NUMBERS,
    REDUCTIONS,
    ROLES,
    RUN_NUMBERS,
    Cell,
    Expression,
    Lanes,
    Store,
    Trace,
    group_numbers,
    in_order,
    run_numbers,
)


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


_DOUBLE = 8  # bytes


class Buffers:
    """Each is a bytearray of doubles."""

    def __init__(
        self,
        trace: Trace,
        lanes: Lanes,
        scalars: Tables,
        names: tuple[str, ...],
        kernels: ModuleType,
    ) -> None:
        self.lanes, self.scalars, self.coefficient_names = lanes, scalars, names
        self._trace, self._evaluate = trace, kernels.evaluate
        kinds = tuple(kind for kind, members in enumerate(lanes.members) if members)
        self._check_distance, self._decide = _programs(trace, kinds, names, kernels)
        self._counts = [1, *(span.stop - span.start for span in lanes.of_kind)]
        self.norms = bytearray(_DOUBLE * len(Norms._fields) * (sum(lanes.row_counts) + 1))
        self.coefficients = bytearray(_DOUBLE * len(names) * lanes.count)
        self._flags = bytearray(_DOUBLE * len(FLAG_NAMES))
        self._starts = _starts_of_rows(trace, lanes, names)
        self._kept: dict[object, tuple[bytearray, bytes, int]] = {}
        for key, kind in (COUNTS, None), *((SCALARS, kind) for kind in (None, *kinds)):
            table, first = scalars.holding(key, kind is None), lanes.first_column(scalars, kind)
            starts = array("q", range(first, first + self._counts[0 if kind is None else kind + 1]))
            self._kept[key, kind] = table.memory, starts.tobytes(), table.values.shape[1]

    def norm_rows(self) -> Tensor:
        """Return a view of the norms."""
        return _as_tensor(self.norms, Norms._fields)

    def columns(self) -> dict[str, Tensor]:
        """Return a view of each coefficient."""
        names = self.coefficient_names
        return dict(zip(names, _as_tensor(self.coefficients, names).unbind(1), strict=True))

    def is_distance_due(self) -> bool:
        """Say whether this step measures the distances."""
        measures = self._trace.measures_distance
        return measures and self._run(self._check_distance, {})["distance_due"]

    def decide(self, job: Job) -> dict[str, bool]:
        """Write the coefficients and the new records, and return the flags."""
        inputs = {
            (NUMBERS, True): _doubles(run_numbers(job)),
            (NUMBERS, False): _doubles(group_numbers(job)),
            (ROLES, False): _doubles(self.lanes.roles(job.buckets)),
            (NORMS, True): self.norms,
            (NORMS, False): self.norms,
            (COEFFICIENTS, False): self.coefficients,
        }
        return self._run(self._decide, inputs)

    def _run(self, program: Program, inputs: dict[Any, bytearray]) -> dict[str, bool]:
        inputs[FLAGS, True] = self._flags
        tables = [
            self._kept.get((name, kind))
            or (inputs[name, kind is None], self._starts[name, kind], 1)
            for name, kind in program.tables
        ]
        self._evaluate(*program[:3], self._counts, tables)
        return dict(zip(FLAG_NAMES, map(bool, array("d", self._flags)), strict=True))


@lru_cache(maxsize=256)
def _programs(
    trace: Trace, kinds: tuple[int, ...], coefficient_names: tuple[str, ...], kernels: ModuleType
) -> tuple[Program, Program]:
    """Return the program that says whether distance is due, and the one that decides."""
    of_lanes = _fields_of_lanes(trace, coefficient_names)
    fields = {(name, False): names for name, names in of_lanes.items()}
    of_run = {NUMBERS: RUN_NUMBERS, NORMS: Norms._fields, FLAGS: FLAG_NAMES}
    of_run |= {COUNTS: trace.layout.counts.names, SCALARS: trace.layout.run.names}
    fields |= {(name, True): names for name, names in of_run.items()}
    fields[SCALARS, False] = trace.layout.tensor.names
    results = trace.flag_stores(FLAG_NAMES[1:]) + trace.coefficient_stores(coefficient_names)
    return (
        compile_stores(trace.flag_stores(FLAG_NAMES[:1]), kinds, fields, kernels.OPERATIONS),
        compile_stores(results + trace.new_records, kinds, fields, kernels.OPERATIONS),
    )


def _fields_of_lanes(trace: Trace, coefficient_names: tuple[str, ...]) -> dict[str, Sequence[str]]:
    return {
        NUMBERS: trace.group_numbers,
        NORMS: Norms._fields,
        ROLES: ["role"],
        COEFFICIENTS: coefficient_names,
    }


def _starts_of_rows(
    trace: Trace, lanes: Lanes, coefficient_names: tuple[str, ...]
) -> dict[tuple[str, int | None], bytes]:
    """Return where the row of the run, or of each lane of a kind, begins in each table."""
    total = sum(lanes.row_counts) * len(Norms._fields)
    starts: dict[tuple[str, int | None], list[int]]
    starts = {(NUMBERS, None): [0], (FLAGS, None): [0], (NORMS, None): [total]}
    for name, fields in _fields_of_lanes(trace, coefficient_names).items():
        rows = {NUMBERS: lanes.groups, NORMS: lanes.rows}.get(name, range(lanes.count))
        for kind, span in enumerate(lanes.of_kind):
            starts[name, kind] = [row * len(fields) for row in rows[span]]
    return {key: array("q", numbers).tobytes() for key, numbers in starts.items()}


def _doubles(numbers: list[Any]) -> bytearray:
    return bytearray(array("d", numbers))


def _as_tensor(table: bytearray, fields: Sequence[str]) -> Tensor:
    return torch.frombuffer(table, dtype=torch.float64).view(-1, len(fields))
