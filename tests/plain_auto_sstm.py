"""AutoSSTM as docs/autosstm.md describes it, in NumPy, for tensors that always have a gradient."""

import math

import numpy as np

from tests.plain_optimizer import Threshold


def rms(values, weights=None):
    return math.sqrt(np.average(values**2, weights=weights))


class PlainTensor:
    def __init__(self, x, whiten=None):
        self.whiten = whiten
        self.x, self.y, self.z = (np.array(x, float).ravel() for _ in range(3))
        self.v, self.threshold, self.n, self.set_at = np.zeros_like(self.x), Threshold(), 0, 1
        self.s = 3e-3 * (1 + np.linalg.norm(self.x)) / self.x.size**0.5 if self.x.any() else 1e-3
        self.noise, self.unit_noise, self.sparse = 0.0, 0.0, False
        self.widening, self.cut, self.cut_sq = 1.0, np.zeros(4), 0.0

    def adapt(self, model_travel):
        n, travel = self.n, rms(self.z - self.y, self.v**0.5)
        if self.whiten:
            travel = self.whiten.mean_square(self.z - self.y) ** 0.5
        if self.sparse:
            travel = math.sqrt(self.v @ (self.z - self.y) ** 2 / self.mean_sq)
        ratio = travel**2 / self.noise
        either = max(ratio, rms(self.z - self.y) ** 2 / self.noise)
        neutral = 0.55 if self.sparse and n < 1000 else 0.1
        fall = max(math.log(0.25 / ratio), min(neutral, 2 * math.log(1.1 / either)))
        fall = min(0.55, max(-0.5, fall))
        drift = math.sqrt(max(travel**2 - 1.1 * self.noise, 0))
        if n > 50 and not self.sparse:
            drift = min(drift, model_travel)
            fall = 0.1 if fall < 0 and travel > 1.5 * model_travel else fall
        gain = 2.0 if self.whiten else 3.3
        wanted = gain * drift / math.sqrt(self.noise / self.unit_noise) / n**0.6
        growth = min(2, math.exp((n - self.set_at) * (15 / n**1.5 + 1 / n)))
        self.s = max(self.s * (self.set_at / n) ** fall, min(wanted, self.s * growth))
        self.set_at = n

    def test_for_bias(self, grad, norm, level, typical):
        widening, self.widening = self.widening, max(1, self.widening * (1 - 1 / 5000))
        if level < norm < 300 * typical:
            samples = grad[:: math.ceil(grad.size / 512) | 1]
            signs = [-1 if j * j * 2654435761 & 2**31 else 1 for j in range(samples.size)]
            sketch = np.array([np.sum((samples * signs)[lane::4]) for lane in range(4)])
            cut = sketch / norm * min(norm / level - 1, 1)
            self.cut = self.cut * 31 / 32 + cut
            self.cut_sq = self.cut_sq * (31 / 32) ** 2 + cut @ cut
            if self.cut @ self.cut > 9 * self.cut_sq:
                self.widening, self.cut, self.cut_sq = min(2 * widening, 32), np.zeros(4), 0.0

    def step(self, grad, k, model_travel, lr, weight_decay, momentum):
        grad, norm = grad.ravel(), np.linalg.norm(grad)
        headroom, self.n = 1.5 + 1.5 * min(self.n / 5000, 1), self.n + 1
        level = self.threshold.next(norm, math.inf, self.widening) * headroom / 3
        typical, count = self.threshold.typical, self.threshold.count
        self.test_for_bias(grad, norm, level, typical)
        if model_travel is not None or k == 0:
            self.sparse = np.count_nonzero(grad) < grad.size / 8
        if model_travel is not None:
            self.adapt(model_travel)
        grad = grad * min(1, level / norm) * min(1, 300 * typical / norm) / typical
        size_sq = grad @ grad
        self.mean_sq = size_sq if count == 1 else self.mean_sq + (size_sq - self.mean_sq) / count
        if self.whiten:
            grad = self.whiten(grad, level / typical, count)
        if count > 1 and norm > 10 / 3 * level:
            grad = np.clip(grad, -3 * self.v**0.5, 3 * self.v**0.5)
        memory = min(count, max(50, k / 20)) if self.whiten else count
        self.v = ((memory - 1) * self.v + grad**2 + 1e-16) / memory
        self.z = self.z - lr * self.s * (grad / self.v**0.5 + weight_decay * self.z)
        weight, following = (2 * (j + 2) / ((j + 1) * (j + 4)) for j in (k, k + 1))
        if self.sparse or self.whiten:
            weight = 1 - (1 - weight) ** 2
        if self.sparse:
            following = 1
        self.y = self.y + weight * (self.z - self.y)
        self.x = self.y + max(following, 1 - momentum) * (self.z - self.y)
        move_sq = self.s**2 * size_sq / self.mean_sq
        self.noise = (1 - weight) ** 2 * (self.noise + lr**2 * move_sq)
        self.unit_noise = (1 - weight) ** 2 * (self.unit_noise + move_sq)


def plain_step(tensors, grads, k, lr=1.0, weight_decay=0.0, momentum=0.6):
    model_travel = None
    if k and k % (4 if k < 128 else 16) == 0:
        gaps, moments = zip(*((it.z - it.y, it.v) for it in tensors), strict=True)
        model_travel = rms(np.concatenate(gaps), np.concatenate(moments) ** 0.5)
    for tensor, grad in zip(tensors, grads, strict=True):
        tensor.step(grad, k, model_travel, lr, weight_decay, momentum)
