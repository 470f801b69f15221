"""A quadratic with additive noise: the paper's toy problem, and ill-conditioned forms of it."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .. import _checks

np = _checks.import_extra("numpy", "examples")
stats = _checks.import_extra("scipy.stats", "examples")

_DISTRIBUTIONS = {
    "gaussian": stats.norm(),
    "weibull": stats.weibull_min(0.2),
    "burr": stats.burr12(1, 2.3),
}
NOISES = tuple(_DISTRIBUTIONS)

DRAWS_AT_ONCE = 2**17


class NoisyQuadratic:
    """Independent runs on ``f(x, ξ) = Σ h_i·x_i²/2 + ⟨ξ, x⟩``, whose least mean is 0, at 0.

    Each run is one tensor of `params`, so one optimizer with ``clip_mode="tensor"`` drives all.

    Args:
        noise: ``"gaussian"``, ``"weibull"`` (c = 0.2) or ``"burr"`` (type XII, c = 1, d = 2.3).
        runs: How many.
        start: ``x⁰``. The default is the paper's, ``0.01·i`` in 100 dimensions.
        curvature: The ``h_i``.
        scale: The standard deviation of each element of ``ξ``; its mean is 0.
        seed: Of the noise.

    Example:
        >>> NoisyQuadratic("burr", runs=2).values()
        tensor([16.4175, 16.4175], dtype=torch.float64)
    """

    def __init__(
        self,
        noise: str,
        runs: int = 1,
        *,
        start: Tensor | None = None,
        curvature: Tensor | float = 1.0,
        scale: float = 1.0,
        seed: int = 0,
    ) -> None:
        distribution = _DISTRIBUTIONS[_checks.one_of("noise", noise, NOISES)]
        start = torch.arange(100, dtype=torch.float64) / 100 if start is None else start.double()
        self._points = start.repeat(_checks.integer("runs", runs), 1)
        self._grads = torch.zeros_like(self._points)
        self._curvature = torch.as_tensor(curvature, dtype=torch.float64).numpy()
        self._draws = _draws(distribution, self._points.shape, scale, seed)
        self.params = list(self._points.unbind())
        for param, grad in zip(self.params, self._grads.unbind(), strict=True):
            param.grad = grad

    def values(self) -> Tensor:
        """Return each run's ``f(x) − f*``."""
        return torch.from_numpy((self._curvature * self._points.numpy() ** 2).sum(1) / 2)

    def oracle(self, batch_size: Callable[[], int] = lambda: 1) -> Callable[[], None]:
        """Return a function that sets each run's gradient from ``batch_size()`` samples, or 1."""
        points, grads = self._points.numpy(), self._grads.numpy()

        def backward() -> None:
            size = batch_size()
            grads[:] = self._curvature * points + sum(itertools.islice(self._draws, size)) / size

        return backward


def _draws(distribution: Any, shape: torch.Size, scale: float, seed: int) -> Iterator[Any]:
    random, mean, deviation = np.random.default_rng(seed), distribution.mean(), distribution.std()
    size = (max(DRAWS_AT_ONCE // shape.numel(), 1), *shape)
    while True:
        yield from (distribution.rvs(size=size, random_state=random) - mean) * (scale / deviation)
