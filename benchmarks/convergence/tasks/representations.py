"""Networks that learn representations of digits: by attention, by contrast and over a graph."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.convergence.tasks.images import digits, patches_of
from benchmarks.convergence.tasks.task import (
    Instance,
    error_percent,
    perceptron,
    supervised,
    unsupervised,
)


class _LayerScaleBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(2))
        self.attention = nn.MultiheadAttention(width, 2, batch_first=True)
        self.mixer = perceptron(width, 2 * width, width, activation=nn.GELU)
        self.scales = nn.ParameterList(torch.full((width,), 1e-4) for _ in range(2))

    def forward(self, hidden: Tensor) -> Tensor:
        normed = self.norms[0](hidden)
        attended, _ = self.attention(normed, normed, normed, need_weights=False)
        hidden = hidden + self.scales[0] * attended
        return hidden + self.scales[1] * self.mixer(self.norms[1](hidden))


class _VisionTransformer(nn.Module):
    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.entry, self.places = nn.Linear(49, width), nn.Parameter(0.02 * torch.randn(16, width))
        self.blocks = nn.Sequential(*(_LayerScaleBlock(width) for _ in range(2)))
        self.norm, self.head = nn.LayerNorm(width), nn.Linear(width, 10)

    def forward(self, images: Tensor) -> Tensor:
        hidden = self.blocks(self.entry(patches_of(images)) + self.places)
        return self.head(self.norm(hidden).mean(1))


def vision_transformer(seed: int) -> Instance:
    """Return a vision transformer whose residual branches begin at a LayerScale of 1e-4."""
    return supervised(_VisionTransformer(), digits(), 32, functional.cross_entropy, error_percent)


class _MixerBlock(nn.Module):
    def __init__(self, patches: int, width: int) -> None:
        super().__init__()
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(2))
        self.across = perceptron(patches, 2 * patches, patches, activation=nn.GELU)
        self.within = perceptron(width, 2 * width, width, activation=nn.GELU)

    def forward(self, hidden: Tensor) -> Tensor:
        hidden = hidden + self.across(self.norms[0](hidden).mT).mT
        return hidden + self.within(self.norms[1](hidden))


class _Mixer(nn.Module):
    def __init__(self, width: int = 48) -> None:
        super().__init__()
        blocks = (_MixerBlock(16, width) for _ in range(2))
        self.body = nn.Sequential(nn.Linear(49, width), *blocks, nn.LayerNorm(width))
        self.head = nn.Linear(width, 10)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.body(patches_of(images)).mean(1))


def mixer(seed: int) -> Instance:
    """Return an MLP-Mixer (Tolstikhin et al., 2021)."""
    return supervised(_Mixer(), digits(), 32, functional.cross_entropy, error_percent)


class _Towers(nn.Module):
    """Its output is the embeddings of an image's upper and lower half, as in CLIP."""

    def __init__(self) -> None:
        super().__init__()
        self.towers = nn.ModuleList(perceptron(392, 64, 64, 16) for _ in range(2))
        self.log_scale = nn.Parameter(torch.tensor(math.log(1 / 0.07)))

    def forward(self, images: Tensor) -> Tensor:
        halves = zip(self.towers, images.flatten(1).chunk(2, 1), strict=True)
        upper, lower = (functional.normalize(tower(half)) for tower, half in halves)
        return torch.stack([upper * self.log_scale.exp(), lower], 1)


def _matching_loss(embeddings: Tensor, _: Tensor) -> Tensor:
    batches = embeddings.view(-1, 100, *embeddings.shape[1:])
    logits = batches[:, :, 0] @ batches[:, :, 1].mT
    both_ways = logits.log_softmax(1) + logits.log_softmax(2)
    return -both_ways.diagonal(dim1=1, dim2=2).mean() / 2


def contrastive(seed: int) -> Instance:
    """Return two towers that match the halves of 100 digits, with a learnt temperature."""
    return supervised(_Towers(), digits(), 100, _matching_loss)


def graph(seed: int) -> Instance:
    """Return a graph convolution over each digit's 8 nearest neighbours, with 150 labels."""
    pixels, labels = digits().inputs[:1500], digits().targets[:1500]
    features = functional.avg_pool2d(pixels, 3).flatten(1)
    nearest = torch.cdist(features, features).topk(8, largest=False).indices
    first, second = network = nn.ModuleList([nn.Linear(81, 32), nn.Linear(32, 10)])

    def logits(training: bool) -> Tensor:
        hidden = functional.embedding_bag(nearest, first(features)).relu()
        return functional.embedding_bag(nearest, second(functional.dropout(hidden, 0.5, training)))

    return unsupervised(
        network,
        lambda: functional.cross_entropy(logits(True)[:150], labels[:150]),
        lambda: error_percent(logits(False)[150:], labels[150:]).item(),
    )
