"""Reading scalars on the host. To read one from a GPU is a host sync, which a step must avoid."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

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
