"""Measuring how far single gradients lie from their mean."""

import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._torch_compat import map_tensors
from ._objective import Data, Loss, Objective, Params, frozen_batch_norm, size_of
from ._report import NoiseReport, summarize_noise

BYTES_PER_ENTRY = 24  # a gradient, its joined copy, and its difference from the mean in float64


def measure_noise(
    model: nn.Module,
    loss_fn: Loss,
    data: Data,
    *,
    per_sample: bool = True,
    batch_size: int = 32,
    max_samples: int | None = 10_000,
    max_bytes: int = 2**28,
) -> NoiseReport:
    """Measure ``‖∇f_i(x) − ∇f(x)‖`` at the model's parameters, in two passes over the data.

    Args:
        model: Any module. Per sample, its BatchNorm layers use their running statistics.
        loss_fn: Takes the outputs and the targets, and returns the mean loss. Class weights cancel
            in the mean of one sample, so measure such a loss per batch.
        data: A pair of tensors ``(inputs, targets)``, a data set of pairs, or any iterable of such
            batches. Several inputs, or a dict of them, may come before the targets.
        per_sample: Measure each sample. Otherwise measure each batch, as the optimizer sees it.
        batch_size: For data that is not yet in batches.
        max_samples: Stop after the batch that reaches this many; ``None`` reads everything.
        max_bytes: About the most memory to give to per-sample gradients at a time.

    Example:
        >>> inputs = torch.ones(5000, 1)
        >>> targets = torch.distributions.StudentT(2.0).sample((5000, 1))
        >>> measure_noise(nn.Linear(1, 1), nn.functional.mse_loss, (inputs, targets)).verdict
        'heavy-tailed'
    """
    _checks.integer("max_bytes", max_bytes)
    objective = Objective(model, loss_fn, data, batch_size, max_samples)
    with frozen_batch_norm(model) if per_sample else nullcontext():
        mean = objective.mean_gradient()
        if per_sample:
            at_once = max(1, max_bytes // (BYTES_PER_ENTRY * len(mean)))
            parts = [(_distances(g, mean), 1) for g in _sample_gradients(objective, at_once)]
        else:
            batches = objective.batches()
            parts = [(_distances(objective.gradient(b)[None], mean), size_of(b)) for b in batches]
    if len(parts) == 1 and len(parts[0][0]) == 1:
        raise ValueError("one gradient has no noise to measure; give more data, or smaller batches")
    # A short last batch is noisier; scale it to the size of the rest.
    size = max(samples for _, samples in parts)
    norms = torch.cat([distances * (samples / size) ** 0.5 for distances, samples in parts])
    return summarize_noise(norms, batch_size=size, mean_norm=mean.norm().item())


def _distances(gradients: Tensor, mean: Tensor) -> Tensor:
    return gradients.cpu().double().sub_(mean).norm(dim=1)


def _sample_gradients(objective: Objective, at_once: int) -> Iterator[Tensor]:
    can_vectorize = True
    for batch in objective.batches():
        for start in range(0, size_of(batch), at_once):
            part = _slice(batch, start, start + at_once)
            if can_vectorize:
                try:
                    yield _vectorized(objective, part)
                    continue
                except RuntimeError:
                    # vmap cannot run recurrent layers, or code that branches on values.
                    can_vectorize = False
            for i in range(size_of(part)):
                yield objective.gradient(_slice(part, i, i + 1))[None]


def _vectorized(objective: Objective, batch: Any) -> Tensor:
    def loss_of_one(params: Params, sample: Any) -> Tensor:
        return objective.loss(params, map_tensors(lambda tensor: tensor[None], sample))

    each = torch.func.vmap(torch.func.grad(loss_of_one), (None, 0), randomness="different")
    with torch.no_grad(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        grads = each(objective.params, batch)
    return torch.cat([grad.reshape(len(grad), -1) for grad in grads.values()], dim=1)


def _slice(batch: Any, start: int, stop: int) -> Any:
    return map_tensors(lambda tensor: tensor[start:stop], batch)
