"""Which tensors a spike came from."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import Stats
from .._torch_compat import foreach_norm, is_dtensor

TENSORS_SHOWN = 5


class Spike(NamedTuple):
    """The norm of each tensor's gradient at one step."""

    names: list[str]
    norms: Tensor


class SpikeFinder:
    """Measures each tensor's gradient, at the steps where that may be wanted."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._largest = 0.0

    def look(self, stats: Stats) -> Spike | None:
        """Measure, unless it is known without waiting that this step is not the worst."""
        if not isinstance(stats.grad_norm, Tensor):
            is_suspect = stats.clipped or math.isnan(stats.grad_norm)
            if not is_suspect or severity(stats.grad_norm) <= self._largest:
                return None
            self._largest = severity(stats.grad_norm)
        grads = {name: p.grad for name, p in self._model.named_parameters() if p.grad is not None}
        if not grads:
            return None
        norms = foreach_norm([_local(grad) for grad in grads.values()])
        return Spike(list(grads), torch.stack([norm.to(norms[0].device) for norm in norms]))

    def new_interval(self) -> None:
        """Forget the worst step so far."""
        self._largest = 0.0


def severity(norm: float) -> float:
    """Rank a NaN above every number."""
    return math.inf if math.isnan(norm) else norm


def describe(spike: Spike) -> str:
    """Return the largest tensors as an indented block, in which Markdown leaves names alone."""
    norms = spike.norms.tolist()
    total = math.hypot(*norms)
    pairs = sorted(zip(norms, spike.names, strict=True), key=lambda it: -severity(it[0]))
    return "\n".join(
        f"    {_share(norm, total):>10}  {' '.join(name.splitlines())}"
        for norm, name in pairs[:TENSORS_SHOWN]
    )


def _share(norm: float, total: float) -> str:
    # Shares of the squared norm, because a clipper has already scaled the gradients.
    return f"{(norm / total) ** 2:.1%}" if 0 < total < math.inf else f"norm {norm:.3g}"


def _local(grad: Any) -> Tensor:
    grad = grad.to_local() if is_dtensor(grad) else grad
    return grad.coalesce().values() if grad.is_sparse else grad
