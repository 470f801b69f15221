"""Finding the clipping behind a framework's wrapper."""

from typing import Any

from .base import ClippedOptimizer
from .clipper import GradientClipper, clipper_of


def unwrap(optimizer: Any) -> Any:
    """Return the optimizer inside the wrappers of accelerate, Lightning, ZeRO and the clipper."""
    for name in ("optimizer", "_optimizer", "optim"):
        inner = vars(optimizer).get(name)
        if hasattr(inner, "param_groups"):
            return optimizer if name == "optim" and clipper_of(optimizer) else unwrap(inner)
    return optimizer


def find_clipping(optimizer: Any) -> ClippedOptimizer | GradientClipper | None:
    """Return the object that clips for this optimizer and has its ``stats``, if there is one.

    It looks inside the wrappers of accelerate, Lightning and ``ZeroRedundancyOptimizer``.

    Example:
        >>> import torch
        >>> adam = torch.optim.Adam([torch.zeros(1)])
        >>> GradientClipper(adam) is find_clipping(adam)
        True
    """
    inner = unwrap(optimizer)
    return inner if isinstance(inner, ClippedOptimizer) else clipper_of(inner)
