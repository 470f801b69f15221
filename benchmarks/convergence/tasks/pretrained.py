"""Fine-tuning all-MiniLM-L6-v2 to tell the sentiment of the Stanford Sentiment Treebank."""

import os
from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.convergence.tasks.task import Instance, Split, error_percent, split_rows, supervised
from clipopt.datasets import DownloadError

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
MAX_TOKENS = 16  # longer sentences are left out, to keep a run under a minute on one core


def _encoder_and_tokenizer(folder: Path) -> tuple[Any, Any]:
    from transformers import AutoModel, AutoTokenizer

    local = folder / Path(ENCODER).name
    source = str(local) if local.is_dir() else ENCODER
    try:
        encoder = AutoModel.from_pretrained(source, add_pooling_layer=False, use_safetensors=True)
        return encoder, AutoTokenizer.from_pretrained(source)
    except (OSError, ValueError) as error:
        raise DownloadError(
            f"cannot load {source}; put the files of Hugging Face's {ENCODER} in {local}: {error}"
        ) from error


@cache
def _encoder_and_sentences(folder: Path) -> tuple[Any, Split]:
    path = folder / "sst2.txt"
    if not path.is_file():
        raise DownloadError(
            f"fine-tuning needs {path}, with a label of 0 or 1, a space and a sentence on each "
            "line; name its folder with --data"
        )
    encoder, tokenizer = _encoder_and_tokenizer(folder)
    lines = [line.split(" ", 1) for line in path.read_text(encoding="utf-8").splitlines()]
    tokens = tokenizer([text for _, text in lines], padding=True, return_tensors="pt").input_ids
    labels, short = torch.tensor([int(label) for label, _ in lines]), tokens[:, MAX_TOKENS] == 0
    return encoder, split_rows(tokens[short, :MAX_TOKENS], labels[short], 700)


def _fresh_encoder_and_sentences() -> tuple[Any, Split]:
    with torch.random.fork_rng():
        encoder, data = _encoder_and_sentences(Path(os.environ.get("CLIPOPT_DATA", ".")))
    return deepcopy(encoder), data


class _Classifier(nn.Module):
    def __init__(self, encoder: nn.Module, averages_tokens: bool) -> None:
        super().__init__()
        self.encoder, self.head = encoder.train(), nn.Linear(384, 2)
        self.averages_tokens = averages_tokens

    def forward(self, tokens: Tensor) -> Tensor:
        mask = tokens != 0
        hidden = self.encoder(input_ids=tokens, attention_mask=mask).last_hidden_state
        if not self.averages_tokens:
            return self.head(hidden[:, 0])
        return self.head((hidden * mask.unsqueeze(2)).sum(1) / mask.sum(1, keepdim=True))


def full(seed: int) -> Instance:
    """Return the whole encoder, with a head on the first token."""
    encoder, data = _fresh_encoder_and_sentences()
    model = _Classifier(encoder, averages_tokens=False)
    return supervised(model, data, 8, functional.cross_entropy, error_percent)


def lora(seed: int) -> Instance:
    """Return adapters of rank 8 on the queries and values, with a head on the tokens' mean."""
    from peft import LoraConfig, get_peft_model

    encoder, data = _fresh_encoder_and_sentences()
    adapters = LoraConfig(r=8, lora_alpha=16, target_modules=["query", "value"])
    model = _Classifier(get_peft_model(encoder, adapters), averages_tokens=True)
    return supervised(model, data, 8, functional.cross_entropy, error_percent)
