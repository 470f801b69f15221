"""Density estimation with a normalising flow."""

import math

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Independent, MixtureSameFamily, Normal

from benchmarks.convergence.tasks.task import Instance, perceptron, unsupervised


def coupling(seed: int) -> Instance:
    """Return RealNVP (Dinh et al., 2017) on a ring of 8 Gaussians, scored by its KL divergence."""
    angles = torch.arange(8) * math.pi / 4
    modes = Independent(Normal(2 * torch.stack([angles.cos(), angles.sin()], 1), 0.25), 1)
    ring = MixtureSameFamily(Categorical(torch.ones(8)), modes)
    layers = nn.ModuleList(perceptron(1, 32, 32, 2) for _ in range(4))

    def divergence(count: int) -> Tensor:
        points = ring.sample((count,))
        (kept, moved), log_ratio = points.T, ring.log_prob(points)
        for layer in layers:
            log_scale, shift = layer(kept[:, None]).T
            kept, moved = moved * log_scale.tanh().exp() + shift, kept
            log_ratio = log_ratio - log_scale.tanh()
        return (log_ratio + (kept**2 + moved**2) / 2).mean() + math.log(2 * math.pi)

    return unsupervised(layers, lambda: divergence(128), lambda: divergence(50_000).item())
