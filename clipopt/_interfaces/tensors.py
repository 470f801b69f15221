"""How the parts of a step name, declare and group tensors."""

from array import array
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

State = dict[str, Any]
"""One parameter's entry in ``optimizer.state``, or the run's record."""
Columns = Mapping[str, Tensor]
"""Tensors by name: "param", "grad" and the keys of the state, all real and at least float32."""


class StateSpec(NamedTuple):
    """The declaration of one tensor in a parameter's state."""

    name: str
    # It starts as a copy of the weights, as zeros, or as 1/(the model's number of elements).
    # A restart sets the first two kinds again.
    initial: Literal["weights", "zeros", "uniform"] = "zeros"
    shape: Callable[[torch.Size], tuple[int, ...]] | None = None  # None for the parameter's
    needs: tuple[str, ...] = ()  # a checkpoint that has it must have these too


# A tensor's *role* in a step. They are numbers, since the formulas compare them on a device.
UPDATED = 0
IDLE = 1  # measured, but not updated
FROZEN = 2  # idle, and eval mode shows its training weights
ABSENT = 3  # it has neither a gradient nor state tensors, so the step changes nothing of it


@dataclass(slots=True)
class Bucket:
    """Tensors of one group, device and dtype that take the same kind of step.

    It keeps its tensors whether or not they have gradients, so backends can keep their tables.
    """

    group: int
    # Real and local to this rank, and named as in `Columns`. A missing gradient is None.
    columns: dict[str, list[Any]]
    params: list[Tensor]  # as the user knows them
    states: list[State]
    per_tensor: bool  # each tensor is a clip unit of its own
    late: bool = False  # each tensor counts its steps from when it joined the run
    roles: dict[int, int] = field(default_factory=dict)  # by place, unless it is `UPDATED`
    shard: Any = None
    # For each tensor that is a shard or is not stored row by row, its `sketch.sample_offsets`.
    sample_offsets: dict[int, "array[int]"] = field(default_factory=dict)
    # Only for a `Preconditioner`: "param" and "grad", before they were made local.
    to_precondition: dict[str, list[Any]] | None = None
    # Where a column holds a copy of some rows: the whole tensor, their indices, and that copy.
    used_rows: list[tuple[Tensor, tuple[Tensor, ...], Tensor]] = field(default_factory=list)

    @property
    def tensors(self) -> list[Tensor]:
        """The column that the others must match: the parameters, or a clipper's gradients."""
        return self.columns["param" if "param" in self.columns else "grad"]

    @property
    def has_updates(self) -> bool:
        """Whether the step updates any of its tensors."""
        return len(self.roles) < len(self.states)

    def places(self, role: int = UPDATED) -> list[int]:
        """Return the places of the tensors that have a role."""
        return [i for i in range(len(self.states)) if self.roles.get(i, UPDATED) == role]

    def updated(self, column: list[Any]) -> list[Any]:
        """Return a column's items for the tensors that the step updates."""
        roles = self.roles
        return [item for i, item in enumerate(column) if i not in roles] if roles else column

    def selected(self, places: Sequence[int], names: Collection[str]) -> dict[str, list[Tensor]]:
        """Return some places of those named columns that it has."""
        columns = self.columns
        return {name: [columns[name][i] for i in places] for name in columns if name in names}


def state_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return the dtype of the state and the arithmetic for parameters of this dtype."""
    return torch.promote_types(dtype, torch.float32)


def memory_order(tensor: Tensor) -> tuple[int, ...]:
    """Return a tensor's dimensions as it stores them, the outermost first."""
    dims = range(tensor.dim())
    return tuple(dims if tensor.is_contiguous() else sorted(dims, key=tensor.stride, reverse=True))
