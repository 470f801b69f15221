"""Quick tasks in which the clipping matters. They are scored often, so test sets are small."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.convergence.tasks import images, language, policy, sequences, tables
from benchmarks.convergence.tasks.language import python_source, text_loss
from benchmarks.convergence.tasks.task import Instance, Split, perceptron, split_rows, supervised

CONTEXT = 16


class Task(NamedTuple):
    """A task, with the middle of the ladder of rates that each clipper tries."""

    kind: str
    build: Callable[[int], Instance]
    steps: int
    rate: float
    held_out: bool = False  # no default of the clipper may be chosen by looking at this task
    is_hot: bool = False  # it is scored at `rate`, which is too high, and has no warm-up


def _decoder(norm_first: bool) -> nn.Module:
    return language.Transformer(32, CONTEXT, norm_first, last_norm=False)


def _short_text() -> Split:
    inputs, targets, test_inputs, test_targets = (part[:, :CONTEXT] for part in python_source())
    return Split(inputs, targets, test_inputs[:256], test_targets[:256])


def _in_bursts(length: int, period: int) -> Callable[[], bool]:
    """Return a function that is true for a run of calls late in each period."""
    calls = itertools.count()
    return lambda: 0 <= next(calls) % period - 3 * period // 4 < length


def transformer(seed: int, bad: str | None = None) -> Instance:
    """Return a transformer on characters. A bad batch has one character as every target."""
    is_bad = {
        None: lambda: False,
        "alone": lambda: bool(torch.rand(()) < 0.03),
        "in bursts": _in_bursts(10, 100),
    }[bad]

    def loss(logits: Tensor, following: Tensor) -> Tensor:
        return text_loss(logits, torch.full_like(following, 7) if is_bad() else following)

    return supervised(_decoder(norm_first=True), _short_text(), 12, loss, text_loss)


def post_norm(seed: int) -> Instance:
    """Return a transformer with LayerNorm after each residual sum, which needs a warm-up."""
    return supervised(_decoder(norm_first=False), _short_text(), 12, text_loss)


def recurrent(seed: int) -> Instance:
    """Return a plain recurrent network, whose gradients can explode."""
    return supervised(language.Recurrent(nn.RNN, 24, 64), _short_text(), 16, text_loss)


def _small_digits() -> Split:
    data = images.digits()
    inputs, test = (functional.avg_pool2d(part, 2).flatten(1) for part in data[::2])
    return Split(inputs, data.targets, test[:512], data.test_targets[:512])


def digits(seed: int) -> Instance:
    """Return a network on MNIST at 14×14."""
    return supervised(perceptron(196, 64, 64, 10), _small_digits(), 32, functional.cross_entropy)


def corrupt_digits(seed: int) -> Instance:
    """Return a network on MNIST at 14×14, with one image in 200 replaced by huge noise."""
    data = _small_digits()
    data.inputs[torch.randperm(len(data.inputs))[:20]] = 1000 * torch.randn(20, 196)
    return supervised(perceptron(196, 64, 10), data, 32, functional.cross_entropy)


def stuck_sensor(seed: int) -> Instance:
    """Return an autoencoder of digits whose targets are 5 too high, in bursts of 8 batches."""
    data, is_bad = _small_digits(), _in_bursts(8, 200)
    model, pairs = perceptron(196, 64, 16, 64, 196), Split(*(data[i] for i in (0, 0, 2, 2)))

    def loss(outputs: Tensor, targets: Tensor) -> Tensor:
        return functional.mse_loss(outputs, targets + 5 * is_bad())

    return supervised(model, pairs, 32, loss, functional.mse_loss)


def rare_class(seed: int) -> Instance:
    """Return a network for a class of about 1%, in batches of 4."""
    inputs = torch.randn(44_000, 8)
    chances = (1.5 * inputs[:, :1] + inputs[:, 1:2] * inputs[:, 2:3] - 6).sigmoid()
    # The test rows have the true chances, so that a few of them give a steady score.
    data = Split(inputs[4000:], chances[4000:].bernoulli(), inputs[:1024], chances[:1024])
    return supervised(perceptron(8, 32, 1), data, 4, functional.binary_cross_entropy_with_logits)


def rare_digit(seed: int) -> Instance:
    """Return a network that meets an 8 in 1 row of 100, in batches of 8, and is tested on all."""
    data = _small_digits()
    kept = (data.targets != 8) | (torch.rand(len(data.targets)) < 0.09)
    data = data._replace(inputs=data.inputs[kept], targets=data.targets[kept])
    return supervised(perceptron(196, 32, 10), data, 8, functional.cross_entropy)


def faint_noise(seed: int) -> Instance:
    """Return a regression with Student-t(1.5) noise, whose gradients are mostly far below 1."""
    teacher, inputs = perceptron(10, 16, 1, activation=nn.Tanh), 2 * torch.randn(20_512, 10)
    data = split_rows(inputs, teacher(inputs).detach(), 512)
    noise = 0.1 * torch.distributions.StudentT(1.5).sample(data.targets.shape)

    def loss(outputs: Tensor, targets: Tensor) -> Tensor:
        return 0.01 * functional.mse_loss(outputs, targets)

    noisy = data._replace(targets=data.targets + noise)
    return supervised(perceptron(10, 64, 1), noisy, 16, loss, functional.mse_loss)


TASKS = {
    "transformer": Task("clean", transformer, 400, 1e-2),
    "ctc": Task("clean", sequences.transcripts, 600, 3e-2),
    "post-norm": Task("too high a rate", post_norm, 400, 0.1, is_hot=True),
    "bad batches": Task("bad batches", partial(transformer, bad="alone"), 400, 1e-2),
    "bursts": Task("bursts", partial(transformer, bad="in bursts"), 400, 1e-2),
    "corrupt rows": Task("bad batches", corrupt_digits, 1000, 1e-2),
    "student-t": Task("heavy tails", tables.regression, 1500, 3e-2),
    "faint student-t": Task("heavy tails", faint_noise, 1500, 3e-3),
    "rare class": Task("rare class", rare_class, 3000, 1e-2),
    "rare reward": Task("rare reward", partial(policy.grpo, 8, 40, 1), 800, 3e-3),
    "digits": Task("clean", digits, 1000, 1e-2, held_out=True),
    "rnn": Task("too high a rate", recurrent, 500, 0.1, held_out=True, is_hot=True),
    "stuck sensor": Task("bursts", stuck_sensor, 1000, 3e-3, held_out=True),
    "rare digit": Task("rare class", rare_digit, 2000, 1e-2, held_out=True),
    "lock": Task("rare reward", partial(policy.grpo, 4, 5, 3), 800, 3e-3, held_out=True),
}
