"""The paper's algorithms, line by line, in NumPy. ``gradient(x, k)`` is the oracle."""

import numpy as np


def clip(g, level):
    norm = np.linalg.norm(g)
    return g if level is None or norm == 0 else min(1, level / norm) * g


def clipped_sstm(x0, gradient, steps, a, smoothness, b):
    """Algorithm 1."""
    total, y, z = 0.0, x0, x0
    for k in range(steps):
        alpha = (k + 2) / (2 * a * smoothness)
        previous, total = total, total + alpha
        x = (previous * y + alpha * z) / total
        z = z - alpha * clip(gradient(x, k), None if b is None else b / alpha)
        y = (previous * y + alpha * z) / total
    return y


def clipped_sgd(x0, gradient, steps, gamma, level):
    """Algorithm 2."""
    points = [x0]
    for k in range(steps):
        points.append(points[-1] - gamma * clip(gradient(points[-1], k), level))
    return np.mean(points[:-1], axis=0)


def restarted(method, x0, gradient, steps, levels):
    """Algorithms 3 and 4."""
    for stage, level in enumerate(levels):
        x0 = method(x0, lambda x, k, stage=stage: gradient(x, stage * steps + k), steps, level)
    return x0
