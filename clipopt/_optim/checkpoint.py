"""The state dict's format. docs/checkpoints.md describes it."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from .._versions import StateDict, check_keys, check_marks
from .backends import to_number
from .engine import new_record
from .options import Group, check_options, check_shared
from .parcels import State
from .upkeep import copy_like


def with_numbers(record: State, tensors: Collection[str] = ()) -> State:
    """Return a copy whose scalars are Python numbers, which no loader casts or moves."""
    return {name: value if name in tensors else to_number(value) for name, value in record.items()}


def check_groups(saved: Any, live: list[Group], method: str, options: Collection[str]) -> None:
    """Raise unless the saved groups were written by this class for these parameters."""
    if not isinstance(saved, list) or not saved or not all(isinstance(g, dict) for g in saved):
        raise ValueError(f"this is not the state dict of a {method}: it has no param_groups")
    for group in saved:
        check_marks(group, method, [*options, "params", "progress"])
        check_keys(group["progress"], new_record(), "the progress record")
        check_shared(check_options(group, options), saved[0])
    saved_sizes, live_sizes = ([len(g["params"]) for g in groups] for groups in (saved, live))
    if saved_sizes != live_sizes:
        raise ValueError(
            f"the state dict has groups of {saved_sizes} parameters, the optimizer {live_sizes}"
        )
    for group, current in zip(saved, live, strict=True):
        for shape, param in zip(group.get("shapes", ()), current["params"], strict=False):
            _check_shape(shape, param)


def export(tensors: Collection[str], optimizer: Optimizer, packed: StateDict) -> None:
    """Finish the state dict that torch has packed. ``tensors`` names its non-scalar state."""
    packed["state"] = {key: with_numbers(state, tensors) for key, state in packed["state"].items()}
    record = with_numbers(optimizer.param_groups[0]["progress"])
    for saved, group in zip(packed["param_groups"], optimizer.param_groups, strict=True):
        saved["progress"] = dict(record)
        # FSDP1's shapes vary by rank.
        if not any(getattr(param, "_fsdp_flattened", False) for param in group["params"]):
            saved["shapes"] = [list(param.shape) for param in group["params"]]


class Loader:
    """Checks and copies a state dict before torch loads it, and puts the state in afterwards."""

    def __init__(
        self, method: str, tensors: Collection[str], inseparable: dict[str, tuple[str, ...]]
    ) -> None:
        self._method, self._tensors, self._inseparable = method, tensors, inseparable
        self._states: dict[Tensor, State] = {}

    def set_aside(self, optimizer: Optimizer, saved: StateDict) -> StateDict:
        """Keep copies of the state, and return the rest for torch to load."""
        options = [name for name in optimizer.defaults if name != "differentiable"]
        check_groups(saved.get("param_groups"), optimizer.param_groups, self._method, options)
        check_keys(saved, ["state"], "it")
        record, groups = with_numbers(saved["param_groups"][0]["progress"]), []
        for group, live in zip(saved["param_groups"], optimizer.param_groups, strict=True):
            for key, param in zip(group["params"], live["params"], strict=True):
                if key in saved["state"]:
                    self._states[param] = self._copy(saved["state"][key], param)
            kept = {name: value for name, value in group.items() if name != "shapes"}
            groups.append({**kept, "progress": record, "backend": live["backend"]})
        return {"state": {}, "param_groups": groups}

    def install(self, optimizer: Optimizer) -> None:
        """Hand the copies to the optimizer."""
        optimizer.state.update(self._states)

    def _copy(self, saved: State, param: Tensor) -> State:
        for name in saved.keys() & self._inseparable.keys():
            check_keys(saved, self._inseparable[name], "a parameter's state")
        state = with_numbers(saved, self._tensors)
        for name in state.keys() & self._tensors:
            _check_shape(getattr(state[name], "shape", ()), param)
            state[name] = copy_like(param, state[name])
        return state


def _check_shape(shape: Any, param: Tensor) -> None:
    if tuple(shape) != tuple(param.shape):
        raise ValueError(
            f"the state dict is for a parameter of shape {tuple(shape)}, "
            f"but this one has shape {tuple(param.shape)}"
        )


@contextmanager
def hooked(*handles: Any) -> Iterator[None]:
    """Remove the hooks on leaving."""
    try:
        yield
    finally:
        for handle in handles:
            handle.remove()
