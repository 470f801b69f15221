"""A step's scalar formulas as data, for the backends that do not run Python for each tensor.

_engine/tracing.py runs the formulas once on `Expression`s, and the result is a `Trace`. The C
backend turns that into bytecode, and the Triton backend into a kernel. `Lanes` says which tensor is
which element of the trace's vectors.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._methods.arithmetic import ON_HOST, Arithmetic, RecordT, Scalar
from .._methods.clipping import Norms
from .._methods.rule import UPDATED, Bucket, BucketUpdate, Rule, Settings
from .._methods.threshold import AutoThreshold
from .backend import Job, Measurement
from .host import place_vector
from .table import Layout, Tables

# Scalars that record what the formulas do with them.
#
# An expression is one number of the run, or a vector with a *lane* for each tensor of a *kind*.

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


def _function(op: str, least: type = float, result: type | None = None) -> Callable[..., Scalar]:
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


def _choose(condition: Scalar, chosen: RecordT, otherwise: RecordT) -> RecordT:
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


# What the formulas of one kind of step read, compute and write, and where each tensor stands.
#
# Each tensor has a *lane*, and the lanes of a `Kind` are adjacent. Each clip unit has a *row* of
# norms, in the order of the buckets; one more row holds the total.

# The tables that cells name, besides those of table.py.
NUMBERS = "numbers"  # `group_numbers` for a lane, and `run_numbers` for the run
NORMS = "norms"  # of a lane's clip unit, or the total
ROLES = "roles"
COEFFICIENTS = "coefficients"
FLAGS = "flags"

GROUP_NUMBERS = ("lr", "clip", "first_threshold", "clip_decay")  # and then the rule's options
RUN_NUMBERS = ("late_tensors", "loss_scale", "overflow", "highest_lr", "first_threshold")
FLAG_NAMES = ("distance_due", "step_taken", "skipped", "restart_due")


class Kind(NamedTuple):
    """All about a bucket that the formulas may branch on. The first fields are of `Settings`."""

    auto: bool
    mode: str
    auto_threshold: AutoThreshold | None
    averages: bool
    whitens: bool
    has_clock: bool  # it may hold tensors that joined the run late


def kind_of(settings: Settings, late: bool, whitened: bool) -> Kind:
    """Return the kind of a bucket of a group."""
    # Where each tensor is clipped by itself, one that began on time is one that joined at step 0.
    has_clock = late or (settings.mode == "tensor" and settings.averages)
    switches = settings.auto, settings.mode, settings.auto_threshold, settings.averages
    return Kind(*switches, settings.whitens and whitened, has_clock)


@dataclass(frozen=True, eq=False)
class Trace:
    """It holds for any number of groups, devices, dtypes and tensors, whatever their roles."""

    rule: Rule
    kinds: tuple[Kind, ...]
    group_numbers: tuple[str, ...]
    layout: Layout
    new_records: list[Store]
    flags: dict[str, Scalar]
    coefficients: list[dict[str, Scalar]]  # of each kind
    read_by_host: tuple[str, ...]  # coefficients, besides those that a kernel takes
    sketches: bool

    def flag_stores(self, names: Sequence[str]) -> list[Store]:
        """Return the stores of some flags, as reals."""
        return [Store(Cell(FLAGS, name), cast(self.flags[name], float)) for name in names]

    def coefficient_stores(self, names: Sequence[str]) -> list[Store]:
        """Return the stores of those named coefficients that each kind has, as reals."""
        return [
            Store(Cell(COEFFICIENTS, name, kind), cast(values[name], float))
            for kind, values in enumerate(self.coefficients)
            for name in names
            if name in values
        ]

    @property
    def measures_distance(self) -> bool:
        """Whether any step does."""
        return isinstance(self.flags["distance_due"], Expression)


def group_numbers(job: Job) -> list[Scalar]:
    """Return `Trace.group_numbers` of one group after another."""
    numbers: list[Scalar] = []
    for group in job.settings:
        numbers += (group.lr, group.clip, group.first_threshold, group.clip_decay, *group.options)
    return numbers


def run_numbers(job: Job) -> list[Scalar]:
    """Return `RUN_NUMBERS`."""
    return [
        0 if job.across_ranks else job.late_tensors,  # across ranks it is sent with the norms
        1.0 if job.loss_scale is None else job.loss_scale,
        job.overflow,
        job.highest_lr,
        job.first_threshold,
    ]


class Lanes:
    """Lists of integers, which hold while the buckets keep their sizes, groups and kinds."""

    def __init__(self, job: Job, trace: Trace) -> None:
        buckets = job.buckets
        self.kinds = _kinds_of(job, trace)
        self.built_from = trace, self.kinds, _outline_of(buckets)
        self.members = [
            [i for i, kind in enumerate(self.kinds) if kind == wanted]
            for wanted in range(len(trace.kinds))
        ]
        self.order = list(chain(*self.members))
        sizes = [len(bucket.states) for bucket in buckets]
        self.count = sum(sizes)
        self.of_bucket = dict(zip(self.order, _slices([sizes[i] for i in self.order]), strict=True))
        self.of_kind = _slices([sum(sizes[i] for i in members) for members in self.members])
        self.row_counts = [len(bucket.states) if bucket.per_tensor else 1 for bucket in buckets]
        self.rows_of_bucket = _slices(self.row_counts)
        self.groups = [buckets[i].group for i in self.order for _ in range(sizes[i])]
        self.rows = [
            self.rows_of_bucket[i].start + place * buckets[i].per_tensor
            for i in self.order
            for place in range(sizes[i])
        ]

    @classmethod
    def of(cls, job: Job, trace: Trace) -> "Lanes":
        """Return the last step's lanes if they still hold, or else new ones."""
        lanes = job.cache.get("lanes")
        wanted = trace, _kinds_of(job, trace), _outline_of(job.buckets)
        if lanes is None or lanes.built_from != wanted:
            lanes = job.cache["lanes"] = cls(job, trace)
        return lanes

    def roles(self, buckets: list[Bucket]) -> list[int]:
        """Return each lane's role in this step."""
        roles = [UPDATED] * self.count
        for i, bucket in enumerate(buckets):
            for place, role in bucket.roles.items():
                roles[self.of_bucket[i].start + place] = role
        return roles

    def first_column(self, tables: Tables, kind: int | None) -> int:
        """Return where the lanes of a kind begin in their table of scalars."""
        members = [] if kind is None else self.members[kind]
        return tables.first_column.get(members[0], 0) if members else 0

    def measurement(self, rows: Callable[[], Tensor], distance_due: Scalar) -> Measurement:
        """Return views of each bucket's rows in the table of norms."""
        norms = _LazyMap(lambda span: Norms(*rows()[span].unbind(1)), self.rows_of_bucket)
        return Measurement(norms, Norms(), distance_due)

    def updates(self, job: Job, columns: Callable[[], dict[str, Tensor]]) -> Sequence[BucketUpdate]:
        """Return views of each bucket's lanes in the vectors of coefficients."""

        def update_of(index: int) -> BucketUpdate:
            lanes, settings = self.of_bucket[index], job.settings[job.buckets[index].group]
            views = SimpleNamespace(**{name: column[lanes] for name, column in columns().items()})
            return BucketUpdate(settings, views, views.apply_update.any())

        return _LazyMap(update_of, range(len(job.buckets)))

    def merge_across_ranks(self, job: Job, rows: Tensor) -> None:
        """Replace this rank's table of norms by that of all ranks."""
        assert job.across_ranks is not None
        extra = place_vector(Norms(late_tensors=job.late_tensors), rows).unsqueeze(0)
        tables, total = job.across_ranks([rows[span] for span in self.rows_of_bucket], extra)
        rows.copy_(torch.cat([*tables, total.unsqueeze(0)]))


class _LazyMap(Sequence[Any]):
    """Items that are made when they are read. Views of a backend's tables cost time to make."""

    def __init__(self, make: Callable[[Any], object], keys: Sequence[Any]) -> None:
        self._make, self._keys = make, keys

    def __len__(self) -> int:
        return len(self._keys)

    def __getitem__(self, index: Any) -> Any:
        return self._make(self._keys[index])


def _kinds_of(job: Job, trace: Trace) -> list[int]:
    return [
        trace.kinds.index(
            kind_of(job.settings[bucket.group], bucket.late, bucket.to_whiten is not None)
        )
        for bucket in job.buckets
    ]


def _outline_of(buckets: list[Bucket]) -> list[tuple[int, int]]:
    return [(bucket.group, len(bucket.states)) for bucket in buckets]


def _slices(lengths: list[int]) -> list[slice]:
    return [slice(end - n, end) for n, end in zip(lengths, accumulate(lengths), strict=True)]
