"""Fine-tuning: text models on the Stanford Sentiment Treebank, and a ResNet on digits."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.convergence.tasks import hub
from benchmarks.convergence.tasks.images import digits
from benchmarks.convergence.tasks.task import Instance, Split, error_percent, split_rows, supervised

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
T5 = "google-t5/t5-small"
DECODER = "distilbert/distilgpt2"
RESNET = "timm/resnet18.a1_in1k"


def _encoder_and_sentences() -> tuple[Any, Split]:
    encoder, *sentences = hub.model_and_sentences(ENCODER, "AutoModel", add_pooling_layer=False)
    return encoder, split_rows(sentences[0], sentences[1], 700)


def _keep_common_tokens(model: Any, tokens: Tensor, count: int) -> Tensor:
    """Cut the vocabulary down, and return the tokens renumbered. All the others become one."""
    embedding = model.get_input_embeddings()
    uses = tokens.flatten().bincount(minlength=embedding.num_embeddings)
    kept = uses.argsort(descending=True, stable=True)[:count]  # the padding stays first
    model.set_input_embeddings(nn.Embedding.from_pretrained(embedding.weight[kept], freeze=False))
    return torch.full_like(uses, count - 1).scatter(0, kept, torch.arange(count))[tokens]


class _Classifier(nn.Module):
    def __init__(self, encoder: Any, averages_tokens: bool) -> None:
        super().__init__()
        self.encoder, self.head = encoder, nn.Linear(encoder.config.hidden_size, 2)
        self.averages_tokens = averages_tokens

    def forward(self, tokens: Tensor) -> Tensor:
        mask = tokens != 0
        hidden = self.encoder(input_ids=tokens, attention_mask=mask).last_hidden_state
        if not self.averages_tokens:
            return self.head(hidden[:, 0])
        return self.head((hidden * mask.unsqueeze(2)).sum(1) / mask.sum(1, keepdim=True))


def full(seed: int) -> Instance:
    """Return the whole encoder, with a head on the first token."""
    encoder, data = _encoder_and_sentences()
    model = _Classifier(encoder, averages_tokens=False)
    return supervised(model, data, 8, functional.cross_entropy, error_percent)


def lora(seed: int) -> Instance:
    """Return adapters of rank 8 on the queries and values, with a head on the tokens' mean."""
    from peft import LoraConfig, get_peft_model

    encoder, data = _encoder_and_sentences()
    adapters = LoraConfig(r=8, lora_alpha=16, target_modules=["query", "value"])
    model = _Classifier(get_peft_model(encoder, adapters), averages_tokens=True)
    return supervised(model, data, 8, functional.cross_entropy, error_percent)


def few_samples(seed: int) -> Instance:
    """Return the encoder with its embeddings frozen, and only 64 sentences to train on."""
    encoder, data = _encoder_and_sentences()
    encoder.embeddings.requires_grad_(False)
    rows = torch.randperm(len(data.inputs))[:64]
    few = data._replace(inputs=data.inputs[rows], targets=data.targets[rows])
    model = _Classifier(encoder, averages_tokens=True)
    return supervised(model, few, 4, functional.cross_entropy, error_percent)


def t5(seed: int) -> Instance:
    """Return the first block of T5's encoder, whose weights are unusually large."""
    encoder, tokens, labels = hub.model_and_sentences(T5, "T5EncoderModel", num_layers=1)
    data = split_rows(_keep_common_tokens(encoder, tokens, 2000), labels, 400)
    return supervised(_Classifier(encoder, averages_tokens=True), data, 8, functional.cross_entropy)


def decoder(seed: int) -> Instance:
    """Return the first block of DistilGPT2 with its tied embeddings, as a language model."""
    model, tokens, _ = hub.model_and_sentences(DECODER, "AutoModel", n_layer=1, use_cache=False)
    tokens = _keep_common_tokens(model, tokens, 1000)
    model.register_forward_hook(lambda _, __, found: found.last_hidden_state @ model.wte.weight.T)

    def loss(logits: Tensor, following: Tensor) -> Tensor:
        return functional.cross_entropy(logits.flatten(0, 1), following.flatten(), ignore_index=0)

    return supervised(model, split_rows(tokens[:, :-1], tokens[:, 1:], 256), 4, loss)


def sentiment(seed: int) -> Instance:
    """Return the first block of DistilGPT2 with a new head, as a classifier."""
    model, tokens, labels = hub.model_and_sentences(
        DECODER, "AutoModel", n_layer=1, use_cache=False
    )
    data = split_rows(_keep_common_tokens(model, tokens, 2000), labels, 400)
    return supervised(_Classifier(model, averages_tokens=True), data, 4, functional.cross_entropy)


def resnet(seed: int) -> Instance:
    """Return the first half of a ResNet-18 from ImageNet, with its BatchNorm and a new head."""
    from torchvision.models import resnet18

    whole = resnet18()
    whole.load_state_dict(hub.weights_of(RESNET))
    first_half = list(whole.children())[:6]
    model = nn.Sequential(*first_half, whole.avgpool, nn.Flatten(), nn.Linear(128, 10))
    model.register_forward_pre_hook(lambda _, inputs: inputs[0].expand(-1, 3, -1, -1))
    return supervised(model, digits(), 16, functional.cross_entropy, error_percent)
