"""Guessing, from the weights alone, whether a model was trained before."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor
from torch.nn.parameter import is_lazy

from .._state.buckets import local_view

MIN_WIDTH = 16  # of a layer; in fewer numbers, chance can look like training


def looks_pretrained(params: Sequence[Tensor]) -> bool:
    """Say whether there are trained normalisation layers or LoRA adapters. It is a host sync."""
    weights = [local_view(param) for param in params if not is_lazy(param)]
    weights = [weight for weight in weights if type(weight) is Tensor and not weight.is_meta]
    has_matrices = any(weight.dim() > 1 for weight in weights)
    has_trained_gains = has_matrices and any(map(_is_trained_gain, weights))
    return has_trained_gains or any(_is_adapter(*pair) for pair in pairwise(weights))


def _is_trained_gain(tensor: Tensor) -> bool:
    """Gains begin all equal, and biases around zero. Trained gains vary around a positive mean."""
    if tensor.dim() != 1 or len(tensor) < MIN_WIDTH:
        return False
    return bool(0 < tensor.float().std() < tensor.float().mean() / 2.5)


def _is_adapter(down: Tensor, up: Tensor) -> bool:
    """LoRA projects down to a small rank, and up again by a matrix of zeros."""
    if down.dim() != 2 or up.dim() != 2 or up.shape[1] != len(down):
        return False
    is_narrow = 2 * len(down) <= min(down.shape[1], len(up)) and len(up) >= MIN_WIDTH
    return is_narrow and bool(down.any()) and not up.any()
