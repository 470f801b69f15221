"""Denoising diffusion, scored by its loss and by its samples."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.convergence.tasks.images import digits
from benchmarks.convergence.tasks.task import Instance, Split, perceptron, supervised, unsupervised

SAMPLING_STEPS = 40


def _noised(clean: Tensor, noise: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """Return a noisy sample and its velocity, on the cosine schedule (Salimans and Ho, 2022)."""
    cosine, sine = (times * math.pi / 2).cos(), (times * math.pi / 2).sin()
    return cosine * clean + sine * noise, cosine * noise - sine * clean


def _block(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, 3, stride, 1)
    return nn.Sequential(convolution, nn.GroupNorm(4, outputs), nn.SiLU())


class _UNet(nn.Module):
    """Its output is its error in the velocity."""

    def __init__(self) -> None:
        super().__init__()
        self.entry, self.down, self.middle = _block(1, 12), _block(12, 24, 2), _block(24, 24)
        self.up, self.head = _block(6 + 12, 12), nn.Conv2d(12, 1, 1)
        self.time = perceptron(1, 16, 24, activation=nn.SiLU)

    def forward(self, images: Tensor) -> Tensor:
        generator = None if self.training else torch.Generator().manual_seed(0)
        times = torch.rand(len(images), 1, generator=generator)
        noise = torch.randn(images.shape, generator=generator)
        noisy, velocity = _noised(images, noise, times[..., None, None])
        fine = self.entry(noisy)
        coarse = self.middle(self.down(fine) + self.time(times)[..., None, None])
        joined = torch.cat([functional.pixel_shuffle(coarse, 2), fine], 1)
        return self.head(self.up(joined)) - velocity


def unet(seed: int) -> Instance:
    """Return a U-Net that denoises digits of 14×14 pixels."""
    data = digits()
    small = [2 * functional.avg_pool2d(images, 2) - 1 for images in (data.inputs, data.test_inputs)]
    split = Split(small[0], data.targets, small[1], data.test_targets)
    return supervised(_UNet(), split, 16, lambda errors, _: errors.square().mean())


def spiral(seed: int) -> Instance:
    """Return a model of points on a spiral, scored by the Chamfer distance of its samples."""
    network = perceptron(2 + 8, 64, 64, 64, 2, activation=nn.SiLU)

    def draw(count: int) -> Tensor:
        angles = 1.5 * math.pi * (1 + 2 * torch.rand(count, 1))
        return angles * torch.cat([angles.cos(), angles.sin()], 1) / 7

    def velocity_at(points: Tensor, times: Tensor) -> Tensor:
        return network(torch.cat([points, (times * math.pi * torch.arange(1, 9)).cos()], 1))

    def loss() -> Tensor:
        times = torch.rand(256, 1)
        noisy, velocity = _noised(draw(256), torch.randn(256, 2), times)
        return functional.mse_loss(velocity_at(noisy, times), velocity)

    def score() -> float:
        points, angle = torch.randn(3000, 2), math.pi / 2 / SAMPLING_STEPS
        for step in range(SAMPLING_STEPS, 0, -1):
            velocity = velocity_at(points, torch.full((3000, 1), step / SAMPLING_STEPS))
            points = math.cos(angle) * points - math.sin(angle) * velocity
        distances = torch.cdist(points, draw(3000))
        return (distances.amin(0).mean() + distances.amin(1).mean()).item()

    return unsupervised(network, loss, score)
