"""Pretrained models from Hugging Face, and the sentences that they are fine-tuned on."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from clipopt.datasets import DownloadError

MAX_TOKENS = 16  # longer sentences are left out, to keep a run short


def _data_folder() -> Path:
    return Path(os.environ.get("CLIPOPT_DATA", "."))


@contextmanager
def _source_of(name: str, folder: Path) -> Iterator[str]:
    """Yield a model's local copy, or else its name, and explain a failure to load it."""
    local = folder / Path(name).name
    source = str(local) if local.is_dir() else name
    try:
        with torch.random.fork_rng():  # a seed must not depend on whether the model was cached
            yield source
    except (OSError, ValueError) as error:
        raise DownloadError(
            f"cannot load {source}; put the files of Hugging Face's {name} in {local}: {error}"
        ) from error


def weights_of(name: str) -> dict[str, Tensor]:
    """Return a model's state dict."""
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file

    with _source_of(name, _data_folder()) as source:
        file = "model.safetensors"
        return load_file(hf_hub_download(name, file) if source == name else Path(source, file))


def model_and_sentences(name: str, kind: str, **options: Any) -> tuple[Any, Tensor, Tensor]:
    """Return a new copy of a model, with the tokens and labels of the short sentences.

    ``kind`` names a class of ``transformers``. Token 0 pads the sentences.
    """
    model, tokens, labels = _load(name, kind, _data_folder(), **options)
    return deepcopy(model).train(), tokens, labels


def tokens_of(name: str, text: str) -> Tensor:
    """Return a text as a model's tokenizer cuts it."""
    from transformers import AutoTokenizer

    with _source_of(name, _data_folder()) as source:
        return torch.tensor(AutoTokenizer.from_pretrained(source)(text).input_ids)


@cache
def _load(name: str, kind: str, folder: Path, **options: Any) -> tuple[Any, Tensor, Tensor]:
    import transformers

    path = folder / "sst2.txt"
    if not path.is_file():
        raise DownloadError(
            f"fine-tuning needs {path}, with a label of 0 or 1, a space and a sentence on each "
            "line; name its folder with --data"
        )
    transformers.logging.set_verbosity_error()  # it lists the weights of the layers left out
    transformers.logging.disable_progress_bar()
    with _source_of(name, folder) as source:
        model = getattr(transformers, kind).from_pretrained(source, use_safetensors=True, **options)
        tokenizer = transformers.AutoTokenizer.from_pretrained(source)
    lines = [line.split(" ", 1) for line in path.read_text(encoding="utf-8").splitlines()]
    encoded = zip(tokenizer([text for _, text in lines]).input_ids, lines, strict=True)
    short = [(ids, int(label)) for ids, (label, _) in encoded if len(ids) <= MAX_TOKENS]
    tokens = torch.tensor([ids + [0] * (MAX_TOKENS - len(ids)) for ids, _ in short])
    return model, tokens, torch.tensor([label for _, label in short])
