"""Keeping state in step with parameters that users edit, move or replace."""

from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from .._kernels.batch import state_dtype
from .._kernels.fused import PLAIN_TYPES
from .parcels import are_ordinary, local_view
from .sharding import is_dtensor

_version_of = attrgetter("_version")


class Watch:
    """The versions and addresses of one group's parameters when the optimizer last wrote to them.

    A difference only prompts a comparison of values, so a false alarm is harmless.
    """

    def __init__(self) -> None:
        self.ordinary = False
        self._options: Any = None
        self._versions: list[Any] = []
        self._addresses: list[Any] = []

    def record(self, params: list[Tensor]) -> None:
        """Note the optimizer's own writes."""
        self._versions = list(map(_version_of if self.ordinary else _any_version, params))

    def changed(self, params: list[Tensor], options: Any) -> list[Tensor]:
        """Return the parameters that may have changed: all of them, if the options have."""
        before = self._versions, self._addresses
        plain = PLAIN_TYPES.issuperset(map(type, params))
        self._versions = list(map(_version_of if plain else _any_version, params))
        self._addresses = list(map(Tensor.data_ptr if plain else _any_address, params))
        if options == self._options and before == (self._versions, self._addresses):
            return []
        self.ordinary = are_ordinary(params)
        if options != self._options or len(before[1]) != len(params):
            self._options = options
            return params
        stamps = zip(params, *before, self._versions, self._addresses, strict=True)
        return [param for param, *stamp in stamps if stamp[:2] != stamp[2:]]


def _any_version(param: Tensor) -> int:
    return param._version + (local_view(param)._version if is_dtensor(param) else 0)


def _any_address(param: Tensor) -> Any:
    local = local_view(param) if is_dtensor(param) else param
    return local.data_ptr() if type(local) in PLAIN_TYPES else (local.device, local.dtype)


def copy_like(param: Tensor, values: Tensor) -> Tensor:
    """Return the values as state for this parameter: its device and layout, at least float32."""
    return torch.empty_like(param, dtype=state_dtype(param.dtype)).copy_(values.detach())


def coarsened(param: Tensor, epsilon: float) -> Tensor:
    """Return the parameter in the dtype that has this epsilon, if that is coarser than its own."""
    if epsilon <= torch.finfo(param.dtype).eps:
        return param
    dtypes = torch.bfloat16, torch.float16, torch.float32
    return param.to(next(dtype for dtype in dtypes if torch.finfo(dtype).eps == epsilon))


def moved(param: Tensor, state: Tensor) -> Tensor:
    """Return the state tensor on its parameter's device."""
    if state.shape != param.shape:
        raise RuntimeError(
            f"a parameter changed shape from {tuple(state.shape)} to {tuple(param.shape)}; "
            "delete optimizer.state[parameter], or build a new optimizer"
        )
    return state if state.device == param.device else state.to(param.device)


def fitted(param: Tensor, state: Tensor) -> Tensor:
    """Return the state tensor itself, or a copy with its parameter's new precision and layout."""
    suits = state.dtype == state_dtype(param.dtype) and state.stride() == param.stride()
    return state if suits else copy_like(param, state)
