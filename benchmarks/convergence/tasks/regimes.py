"""Training that is not the descent of one loss: games, tasks in turns, and outer optimizers."""

import itertools
from copy import deepcopy

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.convergence.tasks.images import digits
from benchmarks.convergence.tasks.task import (
    Instance,
    Split,
    error_percent,
    perceptron,
    supervised,
    unsupervised,
)


def _small_digits() -> Split:
    """Return the digits at 7×7 pixels, flattened."""
    data = digits()
    small = [functional.avg_pool2d(part, 4).flatten(1) for part in (data.inputs, data.test_inputs)]
    return data._replace(inputs=small[0], test_inputs=small[1])


def gan(at_once: bool, seed: int) -> Instance:
    """Return a GAN whose players, each with its own optimizer, step at once or in turns.

    The score is the energy distance from the data, plus 0.05 so that ratios near 0 do not swing.
    """
    real, steps = 2 * _small_digits().inputs - 1, itertools.count()
    maker = perceptron(8, 96, 96, 49, activation=nn.LeakyReLU).append(nn.Tanh())
    critic = perceptron(49, 96, 96, 1, activation=nn.LeakyReLU)
    players: list[list[Tensor]] = [list(maker.parameters()), list(critic.parameters())]

    def backward() -> None:
        maker.zero_grad()
        critic.zero_grad()
        fake, turn = maker(torch.randn(64, 8)), next(steps) % 2
        if at_once or turn == 1:
            functional.softplus(-critic(fake)).mean().backward(inputs=players[0])
        if at_once or turn == 0:
            of_real = critic(real[torch.randint(len(real), (64,))])
            logits = torch.cat([-of_real, critic(fake.detach())])
            (2 * functional.softplus(logits).mean()).backward()

    @torch.no_grad()
    def score() -> float:
        fake, some = maker(torch.randn(1500, 8)), real[:1500]
        within = torch.cdist(fake, fake).mean() + torch.cdist(some, some).mean()
        return 0.05 + (2 * torch.cdist(fake, some).mean() - within).item()

    return Instance([*players[0], *players[1]], backward, score, players=players)


def alternating(seed: int) -> Instance:
    """Return two regressions on one trunk, for 40 steps each in turn, at scales 1 and 0.01."""
    trunk, heads = perceptron(16, 48, 48, activation=nn.Tanh), [nn.Linear(48, 4) for _ in range(2)]
    features, outputs, steps = torch.randn(16, 16) / 3, torch.randn(2, 16, 4) / 3, itertools.count()

    def error(task: int, count: int, noise: float) -> Tensor:
        inputs = torch.randn(count, 16)
        targets = (inputs @ features).tanh() @ outputs[task] + noise * torch.randn(count, 4)
        return functional.mse_loss(heads[task](trunk(inputs).tanh()), targets)

    def loss() -> Tensor:
        task = next(steps) // 40 % 2
        return 0.01**task * error(task, 16, 0.3)

    model = nn.ModuleList([trunk, *heads])
    return unsupervised(model, loss, lambda: (error(0, 5000, 0.3) + error(1, 5000, 0.3)).item())


def diloco(seed: int) -> Instance:
    """Return the outer problem of DiLoCo (Douillard et al., 2023).

    Two workers take 10 AdamW steps from the shared weights; their mean move is the gradient.
    """
    model, data = perceptron(49, 64, 64, 10), _small_digits()
    workers = [supervised(deepcopy(model), data, 16, functional.cross_entropy) for _ in range(2)]
    inner = [torch.optim.AdamW(worker.params, 1e-3, fused=True) for worker in workers]
    shared = supervised(model, data, 16, functional.cross_entropy, error_percent)

    def backward() -> None:
        for worker, optimizer in zip(workers, inner, strict=True):
            for copy, param in zip(worker.params, shared.params, strict=True):
                copy.detach().copy_(param.detach())
            for _ in range(10):
                worker.backward()
                optimizer.step()
        for param, *copies in zip(shared.params, *(w.params for w in workers), strict=True):
            param.grad = (param - torch.stack(copies).mean(0)).detach()

    return shared._replace(backward=backward)


class _BinaryLinear(nn.Linear):
    """BinaryConnect (Courbariaux et al., 2015): signs, with a straight-through gradient."""

    def forward(self, inputs: Tensor) -> Tensor:
        signs = self.weight + (self.weight.sign() - self.weight).detach()
        return functional.linear(inputs, signs / self.in_features**0.5)


def binary(seed: int) -> Instance:
    """Return a network of binary weights, whose latent weights are clamped after every step."""
    layers = [_BinaryLinear(49, 128, bias=False), _BinaryLinear(128, 128, bias=False)]
    blocks = [part for layer in layers for part in (layer, nn.BatchNorm1d(128), nn.ReLU())]
    model = nn.Sequential(*blocks, nn.Linear(128, 10))
    instance = supervised(model, _small_digits(), 64, functional.cross_entropy, error_percent)

    def backward() -> None:
        for layer in layers:
            layer.weight.detach().clamp_(-1, 1)
        instance.backward()

    return instance._replace(backward=backward)


def memorised(seed: int) -> Instance:
    """Return a classifier of 100 digits, which it fits long before the run ends."""
    data = _small_digits()
    rows = torch.randperm(len(data.inputs))[:100]
    few = data._replace(inputs=data.inputs[rows], targets=data.targets[rows])
    return supervised(perceptron(49, 64, 64, 10), few, 32, functional.cross_entropy, error_percent)


def adversarial(seed: int) -> Instance:
    """Return training and scoring under the fast gradient sign attack (Goodfellow et al., 2015)."""
    model, (inputs, labels, test_inputs, test_labels) = perceptron(49, 64, 64, 10), _small_digits()

    @torch.enable_grad()
    def attacked_loss(images: Tensor, targets: Tensor) -> Tensor:
        images = images.clone().requires_grad_()
        (slope,) = torch.autograd.grad(functional.cross_entropy(model(images), targets), images)
        return functional.cross_entropy(model(images.detach() + 0.03 * slope.sign()), targets)

    def loss() -> Tensor:
        rows = torch.randint(len(labels), (32,))
        return attacked_loss(inputs[rows], labels[rows])

    return unsupervised(model, loss, lambda: attacked_loss(test_inputs, test_labels).item())


def pseudo_labels(seed: int) -> Instance:
    """Return a classifier of 200 labelled digits that also learns from its own confident guesses.

    As in FixMatch (Sohn et al., 2020), a guess is the target for a noisy copy of its image.
    """
    model, (inputs, labels, test_inputs, test_labels) = perceptron(49, 64, 64, 10), _small_digits()
    labelled = torch.randperm(len(labels))[:200]

    def loss() -> Tensor:
        rows, others = labelled[torch.randint(200, (32,))], torch.randint(len(labels), (64,))
        confidence, guesses = model(inputs[others]).detach().softmax(1).max(1)
        noisy = inputs[others] + 0.1 * torch.randn(64, 49)
        guessed = functional.cross_entropy(model(noisy), guesses, reduction="none")
        known = functional.cross_entropy(model(inputs[rows]), labels[rows])
        return known + (guessed * (confidence > 0.95)).mean()

    return unsupervised(model, loss, lambda: error_percent(model(test_inputs), test_labels).item())
