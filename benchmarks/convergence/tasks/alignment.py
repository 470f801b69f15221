"""Tuning a whole small language model on film reviews, while it should go on writing English.

A score is the task's own loss on its few reviews, plus the loss on Python's documentation.
"""

from collections.abc import Callable
from copy import deepcopy
from pydoc_data.topics import topics
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from benchmarks.convergence.tasks import hub
from benchmarks.convergence.tasks.task import Instance, unsupervised

MODEL = "EleutherAI/pythia-14m"
REVIEWS = 24  # of each label


def _log_chances(model: Any, tokens: Tensor) -> Tensor:
    """Return each row's log-probability. Token 0 pads it."""
    logits = model(tokens[:, :-1]).logits.flatten(0, 1)
    losses = functional.cross_entropy(
        logits, tokens[:, 1:].flatten(), ignore_index=0, reduction="none"
    )
    return -losses.view(len(tokens), -1).sum(1)


def _text_loss(model: Any, tokens: Tensor) -> Tensor:
    return -_log_chances(model, tokens).sum() / tokens[:, 1:].count_nonzero()


def _instance(make_loss: Callable[[Any], Callable[[Tensor, Tensor], Tensor]]) -> Instance:
    options = {"dtype": torch.float32, "use_cache": False}
    model, tokens, labels = hub.model_and_sentences(MODEL, "AutoModelForCausalLM", **options)
    good, bad = (tokens[labels == label][:REVIEWS] for label in (1, 0))
    other = hub.tokens_of(MODEL, " ".join(topics["objects"].split()))[:512].view(8, 64)
    loss = make_loss(model)

    def of_batch() -> Tensor:
        return loss(*(part[torch.randint(REVIEWS, (2,))] for part in (good, bad)))

    def score() -> float:
        return (loss(good, bad) + _text_loss(model, other)).item()

    return unsupervised(model, of_batch, score)


def sft(seed: int) -> Instance:
    """Return supervised fine-tuning on the good reviews."""
    return _instance(lambda model: lambda good, bad: _text_loss(model, good))


def dpo(seed: int) -> Instance:
    """Return DPO (Rafailov et al., 2023), which is to prefer good reviews to bad ones."""

    def make_loss(model: Any) -> Callable[[Tensor, Tensor], Tensor]:
        reference = deepcopy(model).requires_grad_(False)

        def loss(good: Tensor, bad: Tensor) -> Tensor:
            both = torch.cat([good, bad])
            gains = (_log_chances(model, both) - _log_chances(reference, both)).view(2, -1)
            return functional.softplus(0.1 * (gains[1] - gains[0])).mean()

        return loss

    return _instance(make_loss)
