"""Arithmetic on scalars that stay on the device."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _torch_compat
from .._formulas.arithmetic import Arithmetic, Scalar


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
