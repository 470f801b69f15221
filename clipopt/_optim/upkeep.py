"""Keeping state in step with parameters that users edit, move or replace."""

from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from .._kernels.batch import state_dtype
from .._kernels.fused import PLAIN_TYPES
from .parcels import local_view
from .sharding import is_dtensor

_version_of = attrgetter("_version")


class Stamps:
    """The version and address that each parameter had when the optimizer last wrote to it.

    A stamp that differs only prompts a comparison of values, so a false alarm is harmless.
    """

    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, ...]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # Identities mean nothing in a copy.
        return Stamps, ()

    def record(self, params: list[Tensor]) -> None:
        """Take the parameters as they are now."""
        self._seen.update(zip(map(id, params), _stamp(params), strict=True))

    def changed(self, params: list[Tensor]) -> list[Tensor]:
        """Return the parameters that may have changed since they were recorded."""
        seen, now = list(map(self._seen.get, map(id, params))), _stamp(params)
        if seen == now:
            return []
        return [param for param, old, new in zip(params, seen, now, strict=True) if old != new]

    def clear(self) -> None:
        """Distrust every parameter."""
        self._seen.clear()


def _stamp(params: list[Tensor]) -> list[tuple[Any, ...]]:
    if PLAIN_TYPES.issuperset(map(type, params)):
        return list(zip(map(_version_of, params), map(Tensor.data_ptr, params), strict=True))
    return list(map(_stamp_any, params))


def _stamp_any(param: Tensor) -> tuple[Any, ...]:
    if is_dtensor(param):
        return param._version, _stamp_any(local_view(param))
    return param._version, param.data_ptr() if type(param) in PLAIN_TYPES else param.device


def copy_like(param: Tensor, values: Tensor) -> Tensor:
    """Return the values as state for this parameter: its device and layout, at least float32."""
    return torch.empty_like(param, dtype=state_dtype(param.dtype)).copy_(values.detach())


def fitted(param: Tensor, state: Tensor) -> Tensor:
    """Return the state tensor itself, or a copy that suits its parameter's new form."""
    if state.shape != param.shape:
        raise RuntimeError(
            f"a parameter changed shape from {tuple(state.shape)} to {tuple(param.shape)}; "
            "delete optimizer.state[parameter], or build a new optimizer"
        )
    same_kind = (state.dtype, state.device) == (state_dtype(param.dtype), param.device)
    return state if same_kind and state.stride() == param.stride() else copy_like(param, state)
