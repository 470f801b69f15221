"""Small problems that each upset a step-size controller in one way. A lower score is better."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.convergence.tasks.task import perceptron
from clipopt import AutoSSTM


def _fit(model: nn.Module, losses: Iterable[Tensor], **options: Any) -> None:
    optimizer = AutoSSTM(model.parameters(), **options)
    for loss in losses:
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    optimizer.eval()


def _teacher() -> nn.Module:
    model = perceptron(12, 24, 3, activation=nn.Tanh).requires_grad_(False)
    for param in model.parameters():
        param.mul_(2)
    return model


def bad_start(scale: float, **options: Any) -> float:
    """Find a noisy mean from weights of the wrong scale. Return the error over the least one."""
    truth, model, steps = torch.randn(6, 8), nn.Linear(8, 6, bias=False), 800
    nn.init.normal_(model.weight, std=scale)
    samples = truth + torch.randn(steps, 6, 8)
    _fit(model, ((model.weight - sample).square().sum() for sample in samples), **options)
    return (model.weight - truth).square().mean().item() * steps


def few_samples(**options: Any) -> float:
    """Go on training a classifier on 40 samples. Return how many times its test loss grows."""
    teacher, model, test = _teacher(), perceptron(12, 48, 3), torch.randn(2000, 12)

    def loss(inputs: Tensor) -> Tensor:
        return functional.cross_entropy(model(inputs), teacher(inputs).argmax(1))

    _fit(model, map(loss, torch.randn(100, 32, 12)))
    before, few = loss(test).item(), torch.randn(40, 12)
    _fit(model, map(loss, few[torch.randint(40, (800, 10))]), **options)
    return loss(test).item() / before


def late_start(**options: Any) -> float:
    """Train for 100 steps after 600 zero gradients. Return the unexplained share of variance."""
    teacher, model, test = _teacher(), perceptron(12, 48, 3), torch.randn(2000, 12)
    batches = enumerate(torch.randn(700, 32, 12))
    losses = ((k >= 600) * functional.mse_loss(model(x), teacher(x)) for k, x in batches)
    _fit(model, losses, **options)
    return (functional.mse_loss(model(test), teacher(test)) / teacher(test).var(0).mean()).item()


def pause(**options: Any) -> float:
    """Find a noisy mean, with weight decay and a long run of zero gradients. Return the error."""
    truth, model = 0.02 * torch.randn(6, 8), nn.Linear(8, 6, bias=False)
    nn.init.normal_(model.weight, std=0.02)
    samples = enumerate(truth + 0.02 * torch.randn(1500, 6, 8))
    # The pause ends at a step that measures the travel, which is then all due to the decay.
    losses = ((not 3 <= k <= 1200) * (model.weight - x).square().sum() for k, x in samples)
    _fit(model, losses, weight_decay=0.1, **options)
    return ((model.weight - truth).norm() / truth.norm()).item()


def bad_batches(**options: Any) -> float:
    """Fit a function with no noise, but for 20 wrong batches near the end. Return the error."""
    teacher, model, inputs = (
        _teacher(),
        perceptron(12, 24, 3, activation=nn.Tanh),
        torch.randn(64, 12),
    )
    targets = teacher(inputs)
    losses = (functional.mse_loss(model(inputs), targets + (970 <= k < 990)) for k in range(1000))
    _fit(model, losses, **options)
    return ((model(inputs) - targets).norm() / targets.norm()).item()


def moved_target(shift: float, **options: Any) -> float:
    """Follow a noisy mean that moves at step 1,000 of 1,300. Return the error over the move."""
    model, samples = nn.Linear(8, 6, bias=False), torch.randn(1300, 6, 8)
    samples[1000:] += shift
    _fit(model, ((model.weight - sample).square().sum() for sample in samples), **options)
    return (model.weight - shift).square().mean().sqrt().item() / shift


def multiplier(**options: Any) -> float:
    """Hold a variance at a bound by a Lagrange multiplier. Return its largest absolute log."""
    log_multiplier, log_std, furthest = torch.zeros(()), torch.zeros(()), 0.0
    dual, primal = AutoSSTM([log_multiplier], **options), AutoSSTM([log_std], **options)
    for noise in torch.randn(1000, 33):
        log_std.grad = 10 * (log_std.exp() * noise[1:]).square().mean() - log_multiplier.exp()
        log_multiplier.grad = log_std + 2 + 0.1 * noise[0]
        primal.step()
        dual.step()
        furthest = max(furthest, abs(log_multiplier.item()))
    return furthest


def skewed_mean(**options: Any) -> float:
    """Fit log-normal costs by Poisson regression. Return the error of their mean, in percent."""
    inputs, model = torch.randn(6400, 6), nn.Linear(6, 1)
    costs = (4 + 0.3 * inputs[:, :1] + 1.4 * torch.randn(6400, 1)).exp()
    batches = torch.cat([torch.randperm(6400) for _ in range(10)]).split(16)
    losses = (functional.poisson_nll_loss(model(inputs[rows]), costs[rows]) for rows in batches)
    _fit(model, losses, **options)
    return 100 * abs((model(inputs).exp().mean() / costs.mean()).item() - 1)


def rare_class(**options: Any) -> float:
    """Fit the log-odds of a class of 1%, one sample at a time. Return the error of the fit."""
    model, labels = nn.Linear(1, 1, bias=False), (torch.rand(5000, 1, 1) < 0.01).float()
    losses = (functional.binary_cross_entropy_with_logits(model.weight, label) for label in labels)
    _fit(model, losses, **options)
    return (model.weight - labels.mean().logit()).abs().item()


def rare_rows(**options: Any) -> float:
    """Fit a table whose rows are used by Zipf's law. Return the mean squared error in use."""
    truth, model = torch.randn(5000, 4), nn.Embedding(5000, 4)
    nn.init.zeros_(model.weight)
    used = torch.multinomial(1 / torch.arange(1.0, 5001), 1000 * 64, True)
    errors = (model(rows) - truth[rows] + 0.3 * torch.randn(64, 4) for rows in used.split(64))
    _fit(model, (error.square().sum() for error in errors), **options)
    return (model.weight - truth)[used].square().mean().item()


PROBES: dict[str, Callable[..., float]] = {
    "tiny start": lambda **options: bad_start(1e-6, **options),
    "huge start": lambda **options: bad_start(1e3, **options),
    "few samples": few_samples,
    "late start": late_start,
    "pause": pause,
    "bad batches": bad_batches,
    "small move": lambda **options: moved_target(0.5, **options),
    "large move": lambda **options: moved_target(10.0, **options),
    "multiplier": multiplier,
    "skewed mean": skewed_mean,
    "rare class": rare_class,
    "rare rows": rare_rows,
}
