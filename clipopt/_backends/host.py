"""Scalars on a device: computing with them there, and reading them, which is a host sync."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _torch_compat
from .._formulas.arithmetic import Arithmetic, Scalar
from .transfer import is_capturing


def to_number(value: Any) -> Any:
    """Return a scalar as a Python number, with a host sync if need be."""
    return value.tolist() if isinstance(value, Tensor) else value


def to_numbers(values: list[Any]) -> list[Any]:
    """Return scalars as Python numbers, with one host sync for each device and dtype."""
    places: dict[Any, list[int]] = defaultdict(list)
    for i, value in enumerate(values):
        if isinstance(value, Tensor):
            places[value.device, value.dtype, value.shape].append(i)
    numbers = list(values)
    for alike in places.values():
        for i, number in zip(alike, torch.stack([values[i] for i in alike]).tolist(), strict=True):
            numbers[i] = number
    return numbers


def can_wait_for(value: Any) -> bool:
    """Say whether a host sync would give a value. A meta tensor has none; a capture forbids it."""
    if not isinstance(value, Tensor):
        return True
    return type(value) is Tensor and not value.is_meta and not is_capturing(value.device)


def can_read(value: Any) -> bool:
    """Say whether code may branch on a value: that takes no host sync, and nothing is tracing."""
    if not isinstance(value, Tensor):
        return True
    return not torch.compiler.is_compiling() and _is_in_host_memory(value)


def _is_in_host_memory(tensor: Tensor) -> bool:
    return type(tensor) is Tensor and tensor.is_cpu


def arithmetic_like(like: Tensor) -> Arithmetic:
    """Return the operations for scalars with the dtype and device of ``like``."""

    def real(value: Scalar) -> Tensor:
        if not isinstance(value, Tensor):
            return like.new_full((), value)
        return value if value.dtype == like.dtype else value.to(like.dtype)

    def where(condition: Scalar, chosen: Scalar, otherwise: Scalar) -> Scalar:
        if isinstance(condition, bool):
            return chosen if condition else otherwise
        if not isinstance(chosen, Tensor) and not isinstance(otherwise, Tensor):
            chosen = real(chosen)
        return torch.where(condition, chosen, otherwise)

    def choose(condition: Tensor, chosen: Any, otherwise: Any) -> Any:
        pairs = zip(chosen, otherwise, strict=True)
        fields = [new if new is old else where(condition, new, old) for new, old in pairs]
        return type(chosen)(*fields)

    def minimum(first: Scalar, second: Scalar) -> Tensor:
        return real(first).clamp(max=second)

    def maximum(first: Scalar, second: Scalar) -> Tensor:
        return real(first).clamp(min=second)

    def reduction(reduce: Callable[[Tensor], Tensor]) -> Callable[[Scalar], Scalar]:
        return lambda value: reduce(value) if isinstance(value, Tensor) and value.dim() else value

    return Arithmetic(
        where=where,
        choose=choose,
        minimum=minimum,
        maximum=maximum,
        sqrt=torch.sqrt,
        isfinite=torch.isfinite,
        real=real,
        not_=torch.logical_not,
        any=reduction(torch.any),
        least=reduction(torch.min),
        greatest=reduction(torch.max),
        total=reduction(torch.sum),
        log=torch.log,
        exp=torch.exp,
    )


def place(value: Scalar, like: Tensor) -> Tensor:
    """Return a scalar on the device of ``like``. Unlike a copy, a fill is no host sync."""
    if isinstance(value, Tensor):
        dtype = like.dtype if value.is_floating_point() else value.dtype
        return value.to(like.device, dtype, non_blocking=value.is_cpu)
    if isinstance(value, float):
        # torch refuses to round a finite number up to infinity.
        too_large = abs(value) > torch.finfo(like.dtype).max
        return like.new_full((), value * torch.inf if too_large else value)
    return like.new_full((), value, dtype=torch.bool if isinstance(value, bool) else torch.int64)


def place_vector(values: Sequence[Scalar], like: Tensor) -> Tensor:
    """Return the scalars as one vector on the device, in a fixed number of launches."""
    if all(isinstance(value, Tensor) for value in values):
        return place(torch.stack(list(values)), like)
    if any(isinstance(value, Tensor) for value in values):
        return torch.stack([place(value, like) for value in values])
    if like.is_cpu:
        return like.new_tensor([float(value) for value in values])
    zeros = like.new_zeros(len(values)).unbind()
    return torch.stack(_torch_compat.foreach_add(zeros, [float(value) for value in values]))
