"""Language models of the characters of Python's standard library."""

import sysconfig
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.convergence.tasks.task import Instance, Split, perceptron, split_rows, supervised

CONTEXT = 32
CHARACTERS = 128
SPIKE_SHARE = 0.02


@cache
def python_source() -> Split:
    """Return windows of characters, and the same windows one character later."""
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    source = bytearray(b"".join(file.read_bytes() for file in files))
    text = torch.frombuffer(source, dtype=torch.uint8).long().clamp(max=CHARACTERS - 1)
    windows = text.unfold(0, CONTEXT + 1, CONTEXT + 1)
    return split_rows(windows[:, :-1], windows[:, 1:], 640)


def text_loss(logits: Tensor, following: Tensor) -> Tensor:
    """Return the mean cross-entropy of all tokens but those of −100, which torch ignores."""
    return functional.cross_entropy(logits.flatten(0, 1), following.flatten())


def _from_transformers(kind: str, batch_size: int, **options: Any) -> Instance:
    from transformers import AutoConfig, AutoModelForCausalLM

    shared = {"vocab_size": CHARACTERS, "use_cache": False, "bos_token_id": 0, "eos_token_id": 0}
    model = AutoModelForCausalLM.from_config(AutoConfig.for_model(kind, **shared, **options))
    model.register_forward_hook(lambda module, inputs, outputs: outputs.logits)
    return supervised(model, python_source(), batch_size, text_loss)


def llama(seed: int) -> Instance:
    """Return Hugging Face's Llama, with 2 layers of width 64."""
    sizes = {"hidden_size": 64, "intermediate_size": 160, "num_hidden_layers": 2}
    return _from_transformers("llama", 16, num_attention_heads=4, **sizes)


def gpt2(seed: int) -> Instance:
    """Return Hugging Face's GPT-2, with 4 layers of width 144: a million parameters."""
    sizes = {"n_positions": CONTEXT, "n_embd": 144, "n_layer": 4, "n_head": 4}
    no_dropout = dict.fromkeys(["attn_pdrop", "resid_pdrop", "embd_pdrop"], 0.0)
    return _from_transformers("gpt2", 8, **sizes, **no_dropout)


class Recurrent(nn.Module):
    """One recurrent layer between an embedding of the characters and their logits."""

    def __init__(self, kind: type[nn.LSTM | nn.RNN], embedding: int, width: int) -> None:
        super().__init__()
        self.characters = nn.Embedding(CHARACTERS, embedding)
        self.head = nn.Linear(width, CHARACTERS)
        self.body = kind(embedding, width, batch_first=True)

    def forward(self, text: Tensor) -> Tensor:
        """Return the logits of each next character."""
        return self.head(self.body(self.characters(text))[0])


def lstm(seed: int) -> Instance:
    """Return an LSTM of width 96."""
    return supervised(Recurrent(nn.LSTM, 32, 96), python_source(), 16, text_loss)


class _Convolutional(nn.Module):
    def __init__(self, width: int = 64, depth: int = 3) -> None:
        super().__init__()
        self.characters = nn.Embedding(CHARACTERS, width)
        self.filters = nn.ModuleList(
            nn.Conv1d(width, width, 5, padding=4, groups=width) for _ in range(depth)
        )
        self.mixers = nn.ModuleList(
            nn.Sequential(
                nn.LayerNorm(width),
                nn.Linear(width, 3 * width),
                nn.GELU(),
                nn.Linear(3 * width, width),
            )
            for _ in range(depth)
        )
        self.head = nn.Linear(width, CHARACTERS)

    def forward(self, text: Tensor) -> Tensor:
        hidden = self.characters(text)
        for convolve, mix in zip(self.filters, self.mixers, strict=True):
            causal = convolve(hidden.mT)[..., :CONTEXT].mT
            hidden = hidden + mix(causal)
        return self.head(hidden)


def convnet(seed: int) -> Instance:
    """Return three blocks of a depthwise convolution and a two-layer network."""
    return supervised(_Convolutional(), python_source(), 16, text_loss)


class Transformer(nn.Module):
    """A decoder of two layers."""

    def __init__(
        self,
        width: int = 48,
        context: int = CONTEXT,
        norm_first: bool = True,
        last_norm: bool = True,
    ) -> None:
        super().__init__()
        self.characters, self.places = nn.Embedding(CHARACTERS, width), nn.Embedding(context, width)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(
                width, 2, 2 * width, 0.0, batch_first=True, norm_first=norm_first
            )
            for _ in range(2)
        )
        norm = nn.LayerNorm(width) if last_norm else nn.Identity()
        self.head = nn.Sequential(norm, nn.Linear(width, CHARACTERS))
        self.mask = nn.Transformer.generate_square_subsequent_mask(context)

    def forward(self, text: Tensor) -> Tensor:
        """Return the logits of each next character."""
        hidden = self.characters(text) + self.places.weight
        for layer in self.layers:
            hidden = layer(hidden, self.mask, is_causal=True)
        return self.head(hidden)


def large_batch(seed: int) -> Instance:
    """Return a transformer that is trained on 2,048 characters at a time."""
    return supervised(Transformer(), python_source(), 64, text_loss)


def next_character(seed: int) -> Instance:
    """Return a network with LayerNorm that sees the last 8 characters, for a long run."""
    model = nn.Sequential(
        *(nn.Embedding(CHARACTERS, 12), nn.Flatten(), nn.Linear(96, 96)),
        *(nn.LayerNorm(96), nn.GELU(), nn.Linear(96, CHARACTERS)),
    )
    return supervised(model, _last_characters(), 32, functional.cross_entropy)


def wide(seed: int) -> Instance:
    """Return a network with two hidden layers of 1,280 that sees the last 8 characters."""
    hidden = perceptron(8 * 16, 1280, 1280, CHARACTERS, activation=nn.GELU)
    model = nn.Sequential(nn.Embedding(CHARACTERS, 16), nn.Flatten(), hidden)
    return supervised(model, _last_characters(), 256, functional.cross_entropy)


def _last_characters() -> Split:
    text = python_source()
    return split_rows(text.inputs[:, :8], text.targets[:, 7], 8000)


def spikes(seed: int) -> Instance:
    """Return a transformer for which a few batches have random targets and 100 times the loss."""

    def spiking_loss(logits: Tensor, following: Tensor) -> Tensor:
        if torch.rand(()) < SPIKE_SHARE:
            return 100 * text_loss(logits, torch.randint_like(following, CHARACTERS))
        return text_loss(logits, following)

    return supervised(Transformer(), python_source(), 16, spiking_loss, text_loss)
