"""What the formulas of one kind of step read, compute and write."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..._formulas.arithmetic import Scalar
from ..._formulas.auto_threshold import AutoThreshold
from ..._interfaces.backend import Job
from ..._interfaces.rule import Rule
from ..._interfaces.scalars import Settings
from ..table import Layout
from .expressions import Cell, Expression, Store, cast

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
    precondition: str | None
    has_clock: bool  # it may hold tensors that joined the run late


def kind_of(settings: Settings, late: bool, preconditioned: bool) -> Kind:
    """Return the kind of a bucket of a group."""
    # Where each tensor is clipped by itself, one that began on time is one that joined at step 0.
    has_clock = late or (settings.mode == "tensor" and settings.averages)
    precondition = settings.precondition if preconditioned else None
    switches = settings.auto, settings.mode, settings.auto_threshold, settings.averages
    return Kind(*switches, precondition, has_clock)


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
