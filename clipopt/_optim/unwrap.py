"""Finding the clipping behind a framework's wrapper."""

from typing import Any

from .._torch_compat import zero_local_optimizer
from .clipper import GradientClipper, clipper_of, innermost
from .optimizer import ClippedOptimizer


def unwrap(optimizer: Any) -> Any:
    """Return the optimizer inside the wrappers of accelerate, Lightning, ZeRO and the clipper."""
    inner = innermost(optimizer)
    local = zero_local_optimizer(inner)
    return inner if local is None or clipper_of(inner) else unwrap(local)


def find_clipping(optimizer: Any) -> ClippedOptimizer | GradientClipper | None:
    """Return the object that clips for this optimizer and has its ``stats``, if there is one.

    It looks inside wrappers, such as accelerate's, Lightning's and ``ZeroRedundancyOptimizer``.

    Example:
        >>> import torch
        >>> adam = torch.optim.Adam([torch.zeros(1)])
        >>> GradientClipper(adam) is find_clipping(adam)
        True
    """
    inner = unwrap(optimizer)
    return inner if isinstance(inner, ClippedOptimizer) else clipper_of(inner)
