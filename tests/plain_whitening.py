"""The matrix preconditioner as docs/algorithms.md describes it, in NumPy, for two sides."""

import zlib
from types import SimpleNamespace

import numpy as np
import torch

from clipopt import reference


class PlainWhitening:
    def __init__(self, shape, block_lengths=None):
        self.shape, self.steps, self.amplification = shape, 0, 1.0
        self.block_lengths = block_lengths or shape
        self.covariances = [np.zeros((n, n)) for n in shape]
        self.roots = [np.eye(n) for n in shape]

    def mean_square(self, travel):
        (left, rows), (right, columns) = map(np.linalg.eigh, self.roots)
        rotated = rows.T @ travel.reshape(self.shape) @ columns
        return np.average(rotated**2, weights=1 / np.outer(left, right))

    def __call__(self, grad, threshold, count):
        grad, (left, right) = grad.reshape(self.shape), self.roots
        whitened, self.steps = left @ grad @ right, self.steps + 1
        ratio = np.linalg.norm(whitened) / np.linalg.norm(grad)
        whitened /= self.amplification
        whitened *= min(1, 1.5 * threshold / np.linalg.norm(whitened))
        self.amplification += 0.2 * (ratio - self.amplification)
        for i, (side, sample) in enumerate([("left", grad @ right), ("right", grad.T @ left)]):
            covariance, length = self.covariances[i], self.block_lengths[i]
            block = np.arange(self.shape[i]) // length
            within_blocks = (sample @ sample.T) * (block[:, None] == block)
            if self.steps < 20:
                covariance += (within_blocks - covariance) / min(count, 20)
            elif self.steps % 2 == i:
                covariance += (within_blocks - covariance) / min(count, 10)
            turn = zlib.crc32(f"{side}{self.shape}".encode()) % 20
            if self.steps in (1, 2, 4, 8, 16) or (self.steps >= 20 and self.steps % 20 == turn):
                values, vectors = np.linalg.eigh(covariance)
                damping = max(1 / count, min(length / (20 * self.shape[1 - i]), 1))
                powers = (values / values.mean() + damping) ** -0.5
                self.roots[i] = vectors @ np.diag(powers) @ vectors.T
        return whitened.ravel()


class WhitenedTrack(reference.Track):
    def __init__(self, x):
        super().__init__(x)
        self.whitening = PlainWhitening((len(x), x[0].numel()))

    def precondition(self, grad, corrupt, share):
        threshold = min(self.threshold, self.clipper.limit) / self.clipper.usual
        share = max(share, 1 / max(50, (self.updates - 1) / 20))
        whitened = torch.tensor(self.whitening(grad.numpy(), threshold, self.clipper.count))
        # `mean_grad_sq` follows the gradient as it was before the whitening.
        mean_grad_sq = (1 - share) * self.mean_grad_sq + share * grad.square().sum().item()
        move = super().precondition(whitened.view_as(grad), corrupt, share)
        self.mean_grad_sq = mean_grad_sq
        return move

    def average(self, weight, step_sq):
        super().average(1 - (1 - weight) ** 2, step_sq)

    def travel_sq(self):
        return self.whitening.mean_square((self.z - self.y).numpy())

    def anchor_step_size(self, model, lookahead, length):
        super().anchor_step_size(model, lookahead, length)
        ceiling = max(
            0.05 * self.rms / (max(lookahead, 0.6) * length), 3e-3 if self.updates <= 200 else 1e-3
        )
        self.step_size = min(self.step_size, ceiling)

    def adapt_step_size(self, model):
        with_fixed_target = SimpleNamespace(target_ratio=1.05, k=model.k, step_size=model.step_size)
        with_fixed_target.lookahead_scale = model.lookahead_scale
        super().adapt_step_size(with_fixed_target)


def whitened_reference(params):
    """The reference's `AutoSSTM`, with several tensors, all whitened and narrow."""
    optimizer = reference.AutoSSTM(params)
    optimizer.tracks.update((param, WhitenedTrack(param)) for param in params)
    return optimizer
