"""The matrix preconditioner as docs/matrix.md describes it, in NumPy, for two short sides."""

import zlib

import numpy as np
import torch

from clipopt import reference


class PlainWhitening:
    def __init__(self, shape):
        self.shape, self.steps, self.amplification = shape, 0, 1.0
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
        for at, (side, sample) in enumerate([("left", grad @ right), ("right", grad.T @ left)]):
            covariance = self.covariances[at]
            covariance += (sample @ sample.T - covariance) / min(count, 20)
            turn = zlib.crc32(f"{side}{self.shape}".encode()) % 20
            if self.steps in (1, 2, 4, 8, 16) or (self.steps >= 20 and self.steps % 20 == turn):
                values, vectors = np.linalg.eigh(covariance)
                damping = max(1 / count, min(self.shape[at] / (20 * self.shape[1 - at]), 1))
                powers = (values / values.mean() + damping) ** -0.5
                self.roots[at] = vectors @ np.diag(powers) @ vectors.T
        return whitened.ravel()


class WhitenedReference(reference.AutoSSTM):
    """The reference, with every tensor whitened. Each must have a side under 16."""

    fading_power = 1.0

    def whitening(self, it):
        shape = len(it.y), it.y[0].numel()
        return vars(it).setdefault("whitening", PlainWhitening(shape))

    def precondition(self, it, grad, threshold, is_outlier):
        whitened = self.whitening(it)(grad.numpy(), threshold, it.clipper.count)
        return super().precondition(it, torch.tensor(whitened).view_as(grad), threshold, is_outlier)

    def memory(self, it):
        return min(it.clipper.count, max(50, self.k / 20))

    def averages_briefly(self, it):
        return True

    def travel_sq(self, it):
        return self.whitening(it).mean_square((it.z - it.y).numpy())

    def rise(self, it, ratio, target):
        slow = min(super().rise(it, ratio, 1.05), 0.4)
        return max(super().rise(it, ratio, 1.8 * target), slow)

    def pull(self, it, excess):
        return 0
