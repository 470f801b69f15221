"""What a backend works on, and what it provides.

A *row* is the unit of clipping. A bucket has one row, or one for each tensor. Where a method here
takes or returns a list of records, the list has one item for each row, or one item for all rows.
The torch backend always uses a single item, whose fields are vectors if rows differ.
"""

from array import array
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Protocol

from torch import Tensor

from .._formulas.arithmetic import Arithmetic, Scalar
from .._formulas.clipping import Norms
from .._rules.rule import Settings

State = dict[str, Any]
Cache = dict[Hashable, Any]
"""What a backend keeps from one step to the next. Any of it may be dropped at any time."""
Reduction = Callable[[list[Tensor], Tensor], tuple[list[Tensor], Tensor]]
"""Takes each bucket's table of local `Norms`, and a tensor of the dtype and device to send. Returns
the tables of whole tensors, and the model's total."""


class Unsupported(Exception):
    """A backend declines a rule or some tensors; the message says why."""


@dataclass(slots=True)
class Bucket:
    """Tensors of one group, device and dtype that take the same kind of step."""

    group: int
    columns: dict[str, list[Tensor]]  # real, dense and local, named as in `Columns`
    params: list[Tensor]  # as the user knows them
    states: list[State]
    per_tensor: bool  # each tensor is a row
    late: bool = False  # each tensor counts its steps from when it joined the run
    idle: bool = False  # measured, but not updated; may have no "grad"
    frozen: bool = False  # idle, and the training weights are the result
    shard: Any = None
    # For each tensor that is a shard or is not stored row by row, its `sketch.sample_offsets`.
    sample_offsets: dict[int, "array[int]"] = field(default_factory=dict)
    # If the bucket is whitened, each parameter and its gradient, not yet made real and local.
    matrices: list[tuple[Tensor, Tensor]] = field(default_factory=list)

    @property
    def tensors(self) -> list[Tensor]:
        """The column that the others must match: the parameters, or a clipper's gradients."""
        return self.columns["param" if "param" in self.columns else "grad"]


class ScalarTable(Protocol):
    """The fields of one record type, which a list of dicts hold under the same names."""

    def read(self) -> list[Any]:
        """Return the records."""

    def write(self, records: list[Any]) -> None:
        """Store new records."""


class Backend(Protocol):
    """A backend for one step. Its constructor raises `Unsupported` to decline the step."""

    name: str
    traceable: bool  # by torch.compile
    buckets: list[Bucket]

    def arithmetic(self) -> Arithmetic:
        """Return the operations on this backend's scalars."""

    def place(self, name: str, value: Scalar) -> Scalar:
        """Return a number of the whole run, where this backend keeps scalars."""

    def place_settings(self, index: int, settings: Settings) -> Settings:
        """Return a bucket's settings, with their numbers placed likewise."""

    def scalar_table(
        self, key: Hashable, record_type: Any, dicts: list[State], per_tensor: bool
    ) -> ScalarTable:
        """Return a table of the dicts. Unless ``per_tensor``, equal ones may share a row."""

    def measure(self, distance_due: Scalar, sketches: bool) -> list[Any]:
        """Return the local norms of each bucket, in the form that `reduce` takes."""

    def reduce(
        self, measured: list[Any], late_tensors: int, across_ranks: Reduction | None
    ) -> tuple[list[list[Norms]], Norms]:
        """Return the norms of each bucket's rows, and those of the whole model."""

    def replace_gradients(self, index: int, grads: list[Tensor]) -> None:
        """Make `update` read these. Only a backend that takes whitened buckets is asked."""

    def update(self, index: int, settings: Settings, coefficients: list[Any], flag: Scalar) -> None:
        """Run the rule on a bucket. If the flag is false, every bit stays as it was."""


def to_number(value: Any) -> Any:
    """Return a scalar as a Python number, waiting for its device if need be."""
    return value.tolist() if isinstance(value, Tensor) else value


def is_readable_at_once(value: Any) -> bool:
    """Say whether a value can be read without a host synchronisation."""
    return not isinstance(value, Tensor) or (type(value) is Tensor and value.is_cpu)
