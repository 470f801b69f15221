"""The tasks. Each gives parameters, a source of gradients, and a score to make low."""

import argparse
import sysconfig
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import torch
from sklearn import datasets
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.harness import logistic_problem
from clipopt.datasets import NAMES
from clipopt.problems import NoisyQuadratic, load_mnist_sample, paper_tuning

CORRUPTED_SHARE = 0.005
CONTEXT = 32


class Instance(NamedTuple):
    """One seed of a task."""

    params: list[Tensor]
    backward: Callable[[], None]
    score: Callable[[], float]


class Task(NamedTuple):
    """A task, with the rates at which the searches for SGD and for Adam begin."""

    build: Callable[[int], Instance]
    steps: int
    metric: str
    sgd_guess: float
    adam_guess: float
    peers: tuple[str, ...] | None = None  # None for all


def _logistic(name: str, seed: int) -> Instance:
    problem = logistic_problem(name)
    x = torch.zeros(problem.dimension, dtype=torch.float64)
    oracle = problem.oracle(x, paper_tuning(name).batch_size, seed)
    return Instance([x], oracle, lambda: problem.gap(x))


def _toy(noise: str, seed: int) -> Instance:
    problem = NoisyQuadratic(noise, seed=seed)
    return Instance(problem.params, problem.oracle(), lambda: problem.values().item())


def _supervised(
    model: nn.Module,
    data: tuple[Tensor, ...],
    batch_size: int,
    loss: Callable[[Tensor, Tensor], Tensor],
    score: Callable[[Tensor, Tensor], Tensor],
) -> Instance:
    inputs, targets, test_inputs, test_targets = data

    def backward() -> None:
        model.zero_grad()
        rows = torch.randint(len(inputs), (batch_size,))
        loss(model(inputs[rows]), targets[rows]).backward()

    test = torch.no_grad()(lambda: score(model(test_inputs), test_targets).item())
    return Instance(list(model.parameters()), backward, test)


def _error_percent(logits: Tensor, labels: Tensor) -> Tensor:
    wrong = 100 * logits.argmax(1).ne(labels).double().mean()
    return wrong if logits.isfinite().all() else wrong * torch.nan


_mnist_sample = cache(load_mnist_sample)


def _mnist(corrupted: bool, seed: int) -> Instance:
    training, test = _mnist_sample()
    images, labels = training.tensors
    if corrupted:
        images, count = images.clone(), int(CORRUPTED_SHARE * len(images))
        images[torch.randperm(len(images))[:count]] = 1000 * torch.randn(count, 1, 28, 28)
    model = nn.Sequential(nn.Flatten(), nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10))
    data = (images, labels, *test.tensors)
    return _supervised(model, data, 32, functional.cross_entropy, _error_percent)


def _digits(seed: int) -> Instance:
    pixels, labels = map(torch.tensor, datasets.load_digits(return_X_y=True))
    images = pixels.float().view(-1, 1, 8, 8)  # unscaled, from 0 to 16
    model = nn.Sequential(
        *(nn.Conv2d(1, 8, 3), nn.GroupNorm(2, 8), nn.GELU(), nn.Conv2d(8, 16, 3), nn.GELU()),
        *(nn.Flatten(), nn.Linear(256, 10)),
    )
    data = (images[:1200], labels[:1200], images[1200:], labels[1200:])
    return _supervised(model, data, 16, functional.cross_entropy, _error_percent)


def _regression(seed: int) -> Instance:
    teacher = nn.Sequential(nn.Linear(10, 16), nn.Tanh(), nn.Linear(16, 1)).requires_grad_(False)
    inputs = 2 * torch.randn(22_000, 10)
    targets = 100 * teacher(inputs)
    noisy = targets[2000:] + 10 * torch.distributions.StudentT(1.5).sample((20_000, 1))
    model = nn.Sequential(nn.Linear(10, 64), nn.ReLU(), nn.Linear(64, 1))
    data = (inputs[2000:], noisy, inputs[:2000], targets[:2000])
    return _supervised(model, data, 16, functional.mse_loss, functional.mse_loss)


class _Transformer(nn.Module):
    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.characters, self.places = nn.Embedding(128, width), nn.Embedding(CONTEXT, width)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 2, 2 * width, 0.0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 128))
        self.mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT)

    def forward(self, text: Tensor) -> Tensor:
        hidden = self.characters(text) + self.places.weight
        for layer in self.layers:
            hidden = layer(hidden, self.mask, is_causal=True)
        return self.head(hidden)


@cache
def _python_source() -> tuple[Tensor, ...]:
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    source = bytearray(b"".join(file.read_bytes() for file in files))
    text = torch.frombuffer(source, dtype=torch.uint8).long().clamp(max=127)
    windows = text.unfold(0, CONTEXT + 1, CONTEXT + 1)
    held_out = torch.arange(len(windows)) % 200 == 0
    training, test = windows[~held_out], windows[held_out]
    return training[:, :-1], training[:, 1:], test[:, :-1], test[:, 1:]


def _text_loss(logits: Tensor, following: Tensor) -> Tensor:
    return functional.cross_entropy(logits.flatten(0, 1), following.flatten())


def _text(seed: int) -> Instance:
    return _supervised(_Transformer(), _python_source(), 16, _text_loss, _text_loss)


def _gpt2(seed: int) -> Instance:
    from transformers import GPT2Config, GPT2LMHeadModel

    sizes = {"vocab_size": 256, "n_positions": CONTEXT, "n_embd": 32, "n_layer": 2, "n_head": 2}
    off = dict.fromkeys(
        ["attn_pdrop", "resid_pdrop", "embd_pdrop", "bos_token_id", "eos_token_id"], 0
    )
    model = GPT2LMHeadModel(GPT2Config.from_dict({**sizes, **off, "use_cache": False}))
    model.register_forward_hook(lambda module, inputs, outputs: outputs.logits)
    windows = torch.tensor(list(Path(argparse.__file__).read_bytes())).unfold(0, CONTEXT, CONTEXT)
    training, test = windows[torch.randperm(len(windows))].tensor_split([-300])
    data = (training[:, :-1], training[:, 1:], test[:, :-1], test[:, 1:])
    return _supervised(model, data, 8, _text_loss, _text_loss)


_GUESSES = [(1e-5, 1e-3), (1e-5, 1e-3), (1e-6, 1e-3), (0.1, 1e-2), (3.0, 3e-2)]
TASKS = {
    **{
        name: Task(partial(_logistic, name), 20_000, "f − f*", *guesses)
        for name, guesses in zip(NAMES, _GUESSES, strict=True)
    },
    "toy-weibull": Task(partial(_toy, "weibull"), 4000, "f − f*", 3e-4, 3e-3),
    "toy-burr": Task(partial(_toy, "burr"), 4000, "f − f*", 3e-4, 3e-3),
    "mnist": Task(partial(_mnist, False), 1500, "test error, %", 0.1, 1e-2),
    "mnist-corrupted": Task(partial(_mnist, True), 1500, "test error, %", 0.03, 1e-2),
    "transformer": Task(_text, 1000, "test loss", 0.3, 1e-2),
    # These three were added after the defaults were chosen.
    "digits": Task(_digits, 600, "test error, %", 0.03, 1e-2),
    "regression": Task(_regression, 2000, "test loss", 1e-3, 1e-2),
    "gpt2": Task(_gpt2, 1200, "test loss", 0.3, 3e-3, ("AdamW, clip, decay", "schedulefree AdamW")),
}
