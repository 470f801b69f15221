"""From noise norms to a verdict, and to pictures."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from .. import _checks
from .._methods.threshold import HEADROOM
from .._tails import hill_estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

HEAVY_BELOW = 4.0  # the fourth moment is infinite, so even the variance cannot be estimated well
FAR_OUT = 5.0  # a norm over this many times the typical gradient's lies in the tail
QUANTILES = (0.5, 0.9, 0.99, 0.999, 1.0)

Verdict = Literal["heavy-tailed", "light-tailed", "too few samples to tell"]
_ADVICE = {
    "heavy-tailed": "Clipping should make runs much steadier.",
    "light-tailed": "Clipping will rarely act here, and will change little.",
    "too few samples to tell": "Give more data, and raise max_samples; an index near 4 needs many.",
}


@dataclass(frozen=True)
class NoiseReport:
    """What the gradient noise looks like at one point. Print it for a summary.

    Attributes:
        norms: ``‖g − ∇f‖`` for each sample or batch.
        batch_size: The samples behind each norm.
        sigma: The root mean square of one sample's noise: the ``sigma`` of `clipopt.theory`.
        quantiles: Of the norms, by probability.
        tail_index: ``α`` in ``P(norm > t) ≈ t^−α``. Light tails give values that grow with the
            number of samples.
        tail_interval: Its 90% confidence interval.
        verdict: Heavy if that interval lies below 4, or if most of the variance comes from norms
            over 5 times the typical gradient's. Otherwise light if the interval lies above 4.
        suggested_level: The ``λ`` at which ``clip="auto"`` would settle for this batch size.
    """

    norms: Tensor = field(repr=False, compare=False)
    batch_size: int
    sigma: float
    quantiles: dict[float, float]
    tail_index: float
    tail_interval: tuple[float, float]
    verdict: Verdict
    suggested_level: float

    def __str__(self) -> str:
        return self.summary()

    def summary(self, advice: str | None = None) -> str:
        """Return what printing the report shows, with other advice if given."""
        unit = "samples" if self.batch_size == 1 else f"batches of {self.batch_size}"
        quantiles = ", ".join(f"{100 * q:g}%: {value:.3g}" for q, value in self.quantiles.items())
        low, high = self.tail_interval
        return (
            f"Gradient noise over {len(self.norms):,} {unit}: {self.verdict}. "
            f"{advice or _ADVICE[self.verdict]}\n"
            f"  tail index       {self.tail_index:.2f} (90% interval {low:.2f} to {high:.2f})\n"
            f"  sigma            {self.sigma:.3g} for one sample\n"
            f"  quantiles        {quantiles}\n"
            f"  suggested clip   {self.suggested_level:.3g} for batches of {self.batch_size}"
        )

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Return a matplotlib figure of the histogram and the tail, and save it if given a path."""
        figures = _checks.import_extra("matplotlib.figure", "diagnostics")
        figure = figures.Figure(figsize=(9, 3.4), layout="constrained")
        left, right = figure.subplots(1, 2)
        self.plot_histogram(left)
        self.plot_tail(right)
        figure.suptitle(f"Gradient noise: {self.verdict}")
        if path is not None:
            figure.savefig(path)
        return figure

    def plot_histogram(self, axes: Any) -> None:
        """Draw the paper's histogram, with the Gaussian of the same mean and variance."""
        heights, edges, _ = axes.hist(self.norms.numpy(), bins=60, density=True, log=True)
        grid = torch.linspace(edges[0], edges[-1], 300, dtype=torch.float64, device="cpu")
        axes.plot(grid, self._gaussian().pdf(grid), color="C3", label="Gaussian fit")
        limits = heights[heights > 0].min() / 3, heights.max() * 3
        axes.set(xlabel="norm of the noise", ylabel="density", ylim=limits)
        axes.locator_params("x", nbins=5)
        axes.legend(loc="upper right", fontsize="small")

    def plot_tail(self, axes: Axes) -> None:
        """Draw the share of norms above each value, on which a power law is a straight line."""
        upper = self.norms.sort(descending=True).values[: (len(self.norms) + 1) // 2]
        upper = upper[upper > 0]
        shares = torch.arange(1, len(upper) + 1, device="cpu") / len(self.norms)
        axes.plot(upper, shares, ".", markersize=3, label="measured")
        axes.plot(upper, self._gaussian().sf(upper), color="C3", label="Gaussian fit")
        _, count = hill_estimate(self.norms)
        if 0 < count < len(upper) and math.isfinite(self.tail_index):
            fit = shares[count] * (upper[: count + 1] / upper[count]) ** -self.tail_index
            axes.plot(upper[: count + 1], fit, "k--", label=f"index {self.tail_index:.1f}")
        if len(upper):
            axes.set(xscale="log", yscale="log", ylim=(0.3 / len(self.norms), 1))
            _label_sparingly(axes)
        axes.set(xlabel="norm of the noise", ylabel="share above")
        axes.legend(loc="lower left", fontsize="small")

    def _gaussian(self) -> Any:
        stats = _checks.import_extra("scipy.stats", "diagnostics")
        return stats.norm(self.norms.mean().item(), self.norms.std(correction=0).item() or 1.0)


def _label_sparingly(axes: Axes) -> None:
    """Within a decade or so, matplotlib labels minor ticks of a logarithmic axis, which overlap."""
    ticker = _checks.import_extra("matplotlib.ticker", "diagnostics")
    low, high = axes.get_xlim()
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    if high < 100 * low:
        is_narrow = high < 5 * low
        locator = ticker.MaxNLocator(4) if is_narrow else ticker.LogLocator(subs=(1, 2, 5))
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))


def summarize_noise(norms: Any, *, batch_size: int = 1, mean_norm: float = 0.0) -> NoiseReport:
    """Return the report for noise norms that you have measured yourself.

    Args:
        norms: A vector of ``‖g − ∇f‖``.
        batch_size: The samples behind each.
        mean_norm: ``‖∇f‖``, which the suggested threshold must leave room for.

    Example:
        >>> summarize_noise(torch.ones(10)).verdict
        'too few samples to tell'
    """
    norms = torch.as_tensor(norms, device="cpu").detach().double()
    valid = norms.dim() == 1 and len(norms) > 0 and bool((norms.isfinite() & (norms >= 0)).all())
    _checks.require(valid, "norms", norms, "a vector of finite numbers >= 0")
    batch_size = _checks.integer("batch_size", batch_size)
    index, count = hill_estimate(norms)
    # Above the threshold, the logarithms of a power law are exponential; their sum is a Gamma.
    gamma = _checks.import_extra("scipy.stats", "diagnostics").gamma(count or 1)
    low, high = (float(index * end / gamma.mean()) for end in gamma.interval(0.9))
    mean_norm = _checks.nonnegative("mean_norm", mean_norm)
    level = _settled_level(norms.hypot(norms.new_tensor(mean_norm)))
    # A cluster of gross outliers can fill Hill's whole sample, and then looks like a light tail.
    far_out = norms[norms > FAR_OUT * level / HEADROOM]
    has_outliers = count > 0 and 2 * far_out.square().sum() > norms.square().sum()
    verdict: Verdict = "light-tailed" if low > HEAVY_BELOW else "too few samples to tell"
    if high < HEAVY_BELOW or has_outliers:
        verdict = "heavy-tailed"
    ordered = norms.sort().values
    return NoiseReport(
        norms,
        batch_size,
        math.sqrt(batch_size * norms.square().mean()),
        {q: ordered[math.ceil(q * len(norms)) - 1].item() for q in QUANTILES},
        index,
        (low, high),
        verdict,
        level,
    )


def _settled_level(gradient_norms: Tensor) -> float:
    norms, level = gradient_norms[gradient_norms > 0], math.inf
    for _ in range(100 if len(norms) else 0):
        level = HEADROOM * norms.clamp(max=level).mean().item()
    return level
