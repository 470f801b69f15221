"""What a task is, and the supervised loop that most of them share."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from clipopt import refresh_batch_norm

LOSS = "loss"
ERROR = "error, %"
Measure = Callable[[Tensor, Tensor], Tensor]


class Instance(NamedTuple):
    """One seed of a task: its parameters, a source of gradients, and a score to make low."""

    params: list[Tensor]
    backward: Callable[[], None]
    score: Callable[[], float]
    outer: Sequence[Tensor] = ()  # the embeddings and the output layer, which Muon leaves to AdamW
    # Given the optimizer, it recomputes any BatchNorm statistics at the weights that are scored.
    refresh: Callable[[Any], None] = lambda optimizer: None
    players: Sequence[list[Tensor]] = ()  # parts of `params` that each get an optimizer


class Task(NamedTuple):
    """A task. ``adam_guess`` is the learning rate at which the search for AdamW's begins."""

    build: Callable[[int], Instance]
    steps: int
    metric: str
    adam_guess: float
    held_out: bool = False  # no constant of AutoSSTM may be chosen by looking at this task
    matrix_guess: float | None = None  # as adam_guess, on the tasks that Muon and SOAP run
    weight_decay: float = 0.0  # decoupled, for every contender
    adam_momentum: float = 0.9  # β₁, where the field has its own custom
    script_lr: float | None = None  # a trainer's default rate, which AutoSSTM's user would keep


class Split(NamedTuple):
    """Rows to train on, and rows to score."""

    inputs: Tensor
    targets: Tensor
    test_inputs: Tensor
    test_targets: Tensor


def split_rows(inputs: Tensor, targets: Tensor, test_rows: int) -> Split:
    """Set some rows aside, the same for every seed."""
    order = torch.randperm(len(inputs), generator=torch.Generator().manual_seed(0))
    test, training = order[:test_rows], order[test_rows:]
    return Split(inputs[training], targets[training], inputs[test], targets[test])


def supervised(
    model: nn.Module, data: Split, batch_size: int, loss: Measure, score: Measure | None = None
) -> Instance:
    """Return a task on batches drawn with replacement. The score defaults to the test loss."""

    def backward() -> None:
        model.zero_grad()
        rows = torch.randint(len(data.inputs), (batch_size,))
        loss(model(data.inputs[rows]), data.targets[rows]).backward()

    @torch.no_grad()
    def test() -> float:
        model.eval()
        outputs = torch.cat([model(part) for part in data.test_inputs.split(128)])
        model.train()
        return (score or loss)(outputs, data.test_targets).item()

    embeddings = [module.weight for module in model.modules() if isinstance(module, nn.Embedding)]
    outer = (
        embeddings
        + [module.weight for module in model.modules() if isinstance(module, nn.Linear)][-1:]
    )
    params: list[Tensor] = [param for param in model.parameters() if param.requires_grad]
    refresh = partial(refresh_batch_norm, model=model, loader=data.inputs[:1024].split(128))
    return Instance(params, backward, test, outer, refresh)


def unsupervised(
    model: nn.Module, loss: Callable[[], Tensor], score: Callable[[], float]
) -> Instance:
    """Return a task whose loss finds its own data."""

    def backward() -> None:
        model.zero_grad()
        loss().backward()

    return Instance(list(model.parameters()), backward, torch.no_grad()(score))


def perceptron(*widths: int, activation: type[nn.Module] = nn.ReLU) -> nn.Sequential:
    """Return linear layers with an activation between each two."""
    layers = [layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), activation())]
    return nn.Sequential(*layers[:-1])


def error_percent(logits: Tensor, labels: Tensor) -> Tensor:
    """Return the share of wrong classes, or NaN if the model has diverged."""
    wrong = 100 * logits.argmax(1).ne(labels).double().mean()
    return wrong if logits.isfinite().all() else wrong * torch.nan
