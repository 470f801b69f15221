"""Fitting functions with little or no noise in the gradients."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.convergence.tasks.task import Instance, Split, perceptron, supervised, unsupervised


def _relative_error(found: Tensor, true: Tensor) -> float:
    return ((found - true).norm() / true.norm()).item()


def pde(seed: int) -> Instance:
    """Return a physics-informed network for ``u_t = 0.05·u_xx − u_x``, at fixed points."""

    def solution(points: Tensor) -> Tensor:
        time, place = points.T
        waves = [(-0.05 * k**2 * time).exp() * (k * (place - time)).sin() for k in (3, 6)]
        return waves[0] + waves[1] / 2

    def draw(count: int) -> Tensor:
        return torch.rand(count, 2) * torch.tensor([1.0, 2.0]) - torch.tensor([0.0, 1.0])

    network = perceptron(2, 32, 32, 1, activation=nn.Tanh)
    inside, edge, test = draw(256).requires_grad_(), draw(96), draw(2000)
    edge[:48, 0], edge[48:72, 1], edge[72:, 1] = 0.0, -1.0, 1.0
    edge_values = solution(edge)

    def loss() -> Tensor:
        (slopes,) = torch.autograd.grad(network(inside).sum(), inside, create_graph=True)
        (bends,) = torch.autograd.grad(slopes[:, 1].sum(), inside, create_graph=True)
        residuals = slopes.sum(1) - 0.05 * bends[:, 1]
        return residuals.square().mean() + functional.mse_loss(network(edge)[:, 0], edge_values)

    return unsupervised(network, loss, lambda: _relative_error(network(test)[:, 0], solution(test)))


def surrogate(seed: int) -> Instance:
    """Return a network for Friedman's first test function, trained on all its samples at once."""
    network, (inputs, test) = perceptron(5, 48, 48, 1, activation=nn.GELU), torch.rand(2, 768, 5)

    def function(points: Tensor) -> Tensor:
        a, b, c, d, e = points.T
        return (10 * (math.pi * a * b).sin() + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e - 14) / 5

    targets = function(inputs)
    return unsupervised(
        network,
        lambda: functional.mse_loss(network(inputs)[:, 0], targets),
        lambda: _relative_error(network(test)[:, 0], function(test)),
    )


class _Sine(nn.Module):
    def forward(self, inputs: Tensor) -> Tensor:
        return (30 * inputs).sin()


def field(seed: int) -> Instance:
    """Return a network of sine layers (Sitzmann et al., 2020) that fits a 48×48 photograph."""
    from sklearn.datasets import load_sample_image

    photograph = torch.tensor(load_sample_image("china.jpg")).permute(2, 0, 1) / 255
    colours = functional.adaptive_avg_pool2d(photograph, 48).flatten(1).T
    places = torch.cartesian_prod(*[torch.linspace(-1, 1, 48)] * 2)
    network = perceptron(2, 64, 64, 64, 3, activation=_Sine)
    for index, layer in enumerate(layer for layer in network if isinstance(layer, nn.Linear)):
        bound = math.sqrt(6 / 64) / 30 if index else 0.5
        nn.init.uniform_(layer.weight, -bound, bound)
    return supervised(network, Split(places, colours, places, colours), 512, functional.mse_loss)


def scalars(seed: int) -> Instance:
    """Return a damped oscillation with five parameters, whose sizes run from 0.02 to 5,000."""

    def voltage(values: list[Tensor], seconds: Tensor) -> Tensor:
        offset, amplitude, lifetime, frequency, phase = values
        wave = (frequency * seconds + phase).cos()
        return offset + amplitude * (-seconds / lifetime.abs()).exp() * wave

    true = list(torch.tensor([5000.0, 40.0, 0.02, 300.0, 0.5]))
    fitted = nn.ParameterList(torch.tensor([4990.0, 20.0, 0.03, 270.0, 0.0]).unbind())

    def misfit(count: int) -> Tensor:
        seconds = 0.05 * torch.rand(count)
        measured = voltage(true, seconds) + torch.randn(count)
        return functional.mse_loss(voltage(list(fitted), seconds), measured)

    return unsupervised(fitted, lambda: misfit(32), lambda: misfit(100_000).item())


def ode(seed: int) -> Instance:
    """Return a neural ODE that fits short orbits of Van der Pol's oscillator, all at once."""
    network = perceptron(2, 48, 2, activation=nn.Tanh)
    starts, test = 4 * torch.rand(2, 128, 2) - 2

    def oscillator(points: Tensor) -> Tensor:
        place, speed = points.T
        return torch.stack([speed, (1 - place**2) * speed - place], 1)

    def orbits(velocity: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        path = [points]
        for _ in range(10):  # Euler's method
            path.append(path[-1] + 0.1 * velocity(path[-1]))
        return torch.stack(path)

    targets = orbits(oscillator, starts)
    return unsupervised(
        network,
        lambda: functional.mse_loss(orbits(network, starts), targets),
        lambda: _relative_error(orbits(network, test), orbits(oscillator, test)),
    )
