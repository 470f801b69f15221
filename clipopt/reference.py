"""`AutoSSTM` in plain PyTorch, to read, copy and change.

It takes the same steps as `clipopt.AutoSSTM` with the diagonal preconditioner, and shares no code
with it. It is slower, and assumes one process, float32 or float64 parameters that all have a finite
gradient at every step, and weights that nothing else changes. docs/autosstm.md explains the method.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

__all__ = ["AutoSSTM"]


def averaging_weight(k: float) -> float:
    """Return the share of ``z`` in the paper's average at step ``k``, about ``2/k``."""
    return 2 * (k + 2) / ((k + 1) * (k + 4))


def sketch(grad: Tensor) -> Tensor:
    """Return four signed sums of up to 512 evenly spaced elements, which stand for a direction."""
    samples = grad.flatten()[:: math.ceil(grad.numel() / 512) | 1]
    signs = [-1.0 if j * j * 2654435761 & 2**31 else 1.0 for j in range(len(samples))]
    signed = samples * samples.new_tensor(signs)
    return torch.stack([signed[lane::4].sum() for lane in range(4)])


@dataclass
class Clipper:
    """A tensor's clipping threshold: a multiple of its typical gradient norm."""

    mean_norm: float = 0.0
    count: int = 0  # the norms in that mean, up to 1,000
    clipped_run: int = 0
    small_run: int = 0
    widening: float = 1.0
    cut: Any = 0.0  # the sketch of what clipping has lately cut off
    cut_sq: float = 0.0

    def observe(self, grad: Tensor, updates: int) -> tuple[float, float]:
        """Return the typical norm before a gradient that is not zero, and its threshold."""
        norm = grad.norm().item()
        # A run of another scale that outlasts all before it shows that the start was the outlier.
        self.small_run = self.small_run + 1 if norm < self.mean_norm / 30 else 0
        if self.count == 0 or self.small_run >= 20 or self.small_run > self.count / 2:
            self.mean_norm, self.count, self.small_run = norm, 0, 0
        elif norm > 30 * self.mean_norm and self.clipped_run + 1 > (self.count + 1) / 2:
            self.mean_norm = norm
        typical, self.count = self.mean_norm, min(self.count + 1, 1000)
        is_corrupt = norm >= 300 * typical
        limit = 3 * typical * (1 if is_corrupt else self.widening)
        self.clipped_run = self.clipped_run + 1 if norm > limit else 0
        share = 0.5 if self.clipped_run > 100 else 1 / min(self.count, 100)
        self.mean_norm += share * (min(norm, limit) - typical)

        threshold = limit * min(0.5 + updates / 10_000, 1)
        if norm > threshold and not is_corrupt and self.is_biased(grad, norm, threshold):
            self.widening, self.cut, self.cut_sq = min(4 * self.widening, 32), 0.0, 0.0
        else:
            self.narrow()
        return typical, threshold

    def is_biased(self, grad: Tensor, norm: float, threshold: float) -> bool:
        """Add a clipped gradient, and say whether the parts cut off point one way."""
        cut = sketch(grad) / norm * min(norm / threshold - 1, 1)
        self.cut = self.cut * (31 / 32) + cut
        self.cut_sq = self.cut_sq * (31 / 32) ** 2 + float(cut @ cut)
        return float(self.cut @ self.cut) > 9 * self.cut_sq

    def narrow(self) -> None:
        """Take back a little of the widening."""
        self.widening = max(self.widening * (1 - 1 / 5000), 1)


@dataclass
class Track:
    """All that is remembered of one tensor."""

    y: Tensor  # the result
    z: Tensor
    v: Tensor  # the second moments, in units of the typical norm
    step_size: float
    clipper: Clipper = field(default_factory=Clipper)
    updates: int = 0  # gradients that were not zero
    changed_at: int = 2  # `updates` when the step size last changed
    window: float = 0.0  # the steps that y averages
    walk_sq: float = 0.0  # the mean of (z − y)², if the gradients were only noise
    ratio: float | None = None  # the last measured mean of (z − y)², over `walk_sq`
    mean_grad_sq: float = 0.0  # the sum of the second moments
    long_norm: float = 0.0  # the RMS of the clipped norm over up to 1,000 steps
    level: float = 1.0  # the same over about 5 steps, divided by `long_norm`
    is_sparse: bool = False
    direction: Any = None  # the last gradient's sketch, of length 1
    cosine: float | None = None  # between the last two directions
    lookahead: float = 1.0  # 1 − the momentum in use


@dataclass
class Consensus:
    """What the tensors decide together, from the last step."""

    lookahead_scale: float = 1.0
    mean_cosine: float = 0.0
    ratio: float = 1.0
    step_size: float = 1.0
    lowest_ratio: float = 1.0
    target_ratio: float = 1.05
    window_kept: float = 1.0

    def update(self, tracks: list[Track], k: int) -> None:
        """Set the momentum, the travel ratio to aim for, and how much of the past to keep."""
        if cosines := [it.cosine for it in tracks if it.cosine]:
            cosine = sum(cosines) / len(cosines)
            self.lookahead_scale *= math.exp(0.1 * (cosine + 0.15))
            self.mean_cosine += (cosine - self.mean_cosine) / 20
        self.lookahead_scale = min(max(self.lookahead_scale, 2 / (k + 1)), 1)

        if votes := [(it.y.numel() ** 0.5, it.ratio, it.step_size) for it in tracks if it.ratio]:
            total = sum(weight for weight, _, _ in votes)
            self.ratio = math.prod(ratio ** (weight / total) for weight, ratio, _ in votes)
            self.step_size = math.prod(size ** (weight / total) for weight, _, size in votes)
        self.lowest_ratio = min(self.lowest_ratio, self.ratio)
        # Bouncing shortens the travel. The momentum answers it, so the step size need not.
        bounce = min(self.mean_cosine, 0)
        walk = max((1 + bounce) / (1 - bounce), 1 / 40)
        self.target_ratio = max(1.05 * min(self.lowest_ratio, walk), 0.3 * walk)

        # A model that had settled, and now travels far, has met new data.
        excess = self.ratio / (5 * max(1.05 * self.lowest_ratio, 0.3))
        has_settled = self.lowest_ratio < 1 and k > 128
        self.window_kept = min(max(excess, 1), 2) ** (-1 / 16) if has_settled else 1


def is_measured(k: int) -> bool:
    """Say whether step ``k`` measures the travel."""
    return k % (4 if k < 128 else 16) == 0


def first_step_size(weights: Tensor) -> float:
    """Return 0.3% of the weights' standard deviation, or a default if they are all equal."""
    spread, rms = weights.std(correction=0).item(), weights.square().mean().sqrt().item()
    return 3e-3 * spread if spread > 1e-3 * rms else min(rms or 1e-3, 1e-3)


class AutoSSTM(torch.optim.Optimizer):
    """The arguments are those of `clipopt.AutoSSTM`. Call `eval` to get the result."""

    fading_power = 1.5

    def __init__(
        self, params: ParamsT, lr: float = 1.0, *, weight_decay: float = 0.0, momentum: float = 0.6
    ) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay, "momentum": momentum})
        self.k, self.agreed = 0, Consensus()
        self.tracks: dict[Tensor, Track] = {}

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take a step."""
        loss = None if closure is None else closure()
        self.agreed.update(list(self.tracks.values()), self.k)
        with torch.no_grad():
            for group in self.param_groups:
                for x in group["params"]:
                    if x not in self.tracks:
                        v = torch.ones_like(x)
                        self.tracks[x] = Track(x.clone(), x.clone(), v, first_step_size(x))
                    self.update(self.tracks[x], x.grad, group)
        self.k += 1
        self.train()
        return loss

    def train(self) -> None:
        """Put the training weights in the parameters."""
        for x, it in self.tracks.items():
            x.detach().copy_(it.y.lerp(it.z, it.lookahead))

    def eval(self) -> None:
        """Put the result in the parameters."""
        for x, it in self.tracks.items():
            x.detach().copy_(it.y)

    def update(self, it: Track, grad: Tensor, group: dict[str, Any]) -> None:
        """Move one tensor's ``z`` and ``y``."""
        norm, agreed = grad.norm().item(), self.agreed
        it.updates += norm > 0
        if is_measured(self.k) and norm > 0:
            it.is_sparse = bool(grad.count_nonzero() < grad.numel() / 8)
        if is_measured(self.k) and it.walk_sq > 0:
            it.ratio = min(self.travel_sq(it) / it.walk_sq, 0.7 * (it.updates + 1))
        if is_measured(self.k - 1) and it.ratio and it.updates > it.changed_at:
            it.step_size *= (it.updates / it.changed_at) ** self.rate(it, it.ratio)
            it.changed_at = it.updates

        direction = torch.nn.functional.normalize(sketch(grad), dim=0, eps=1e-30)
        it.cosine = None if it.direction is None else float(direction @ it.direction)
        it.direction = direction

        move, move_sq, typical = torch.zeros_like(grad), 0.0, it.clipper.mean_norm
        if norm > 0:
            typical, threshold = it.clipper.observe(grad, it.updates - 1)
            # Clipped, a corrupt sample would still pull in every epoch. Fade it out instead.
            clipped_norm = min(norm, threshold) * min(300 * typical / norm, 1)
            grad = grad * (clipped_norm / norm / typical)
            move = self.precondition(it, grad, threshold / typical, norm > 10 / 3 * threshold)
            grad_sq = (clipped_norm / typical) ** 2
            it.mean_grad_sq += (grad_sq - it.mean_grad_sq) / self.memory(it)
            move_sq = grad_sq / it.mean_grad_sq
            share = 1 / it.clipper.count
            it.long_norm = math.sqrt((1 - share) * it.long_norm**2 + share * clipped_norm**2)
            it.level = math.sqrt(0.8 * it.level**2 + 0.2 * (clipped_norm / it.long_norm) ** 2)
        else:
            it.clipper.narrow()
        # v follows the typical norm, so vanishing gradients would otherwise keep a full step.
        fading = typical * it.mean_grad_sq**0.5 / it.long_norm if it.long_norm else 1
        fading = 1 if it.is_sparse else min(max(fading, 1 / grad.numel()), 1)
        lr = group["lr"] * it.step_size * fading ** (self.fading_power * agreed.lookahead_scale)
        it.z = it.z * (1 - min(lr * group["weight_decay"], 1)) - lr * move

        it.window *= agreed.window_kept * (0.7 if it.clipper.clipped_run >= 6 else 1)
        weight = averaging_weight(it.window if norm > 0 else self.k)
        if self.averages_briefly(it):
            weight = 1 - (1 - weight) ** 2
        it.y = it.y.lerp(it.z, weight)
        it.walk_sq = (1 - weight) ** 2 * (it.walk_sq + lr**2 * move_sq)
        lookahead = agreed.lookahead_scale * (1 - group["momentum"])
        it.lookahead = 1 if it.is_sparse else max(lookahead, averaging_weight(it.window + 1))
        it.window += norm > 0

    def precondition(self, it: Track, grad: Tensor, threshold: float, is_outlier: bool) -> Tensor:
        """Return a clipped gradient over its running RMS. All are in units of the typical norm."""
        if is_outlier and it.clipper.count > 1:
            grad = grad.clamp(-3 * it.v.sqrt(), 3 * it.v.sqrt())
        it.v = it.v.lerp(grad**2 + 1e-16, 1 / self.memory(it))
        return grad / it.v.sqrt()

    def memory(self, it: Track) -> float:
        """Return the number of steps that the second moments cover."""
        return it.clipper.count

    def averages_briefly(self, it: Track) -> bool:
        """Say whether ``y`` covers half as many steps, so as not to lag behind rows used late."""
        return it.is_sparse

    def travel_sq(self, it: Track) -> float:
        """Return the mean of ``(z − y)²``, weighted by the size of each element's gradients."""
        squares = (it.z - it.y) ** 2
        if it.is_sparse:
            return float((it.v * squares).sum() / it.mean_grad_sq)
        return float((it.v.sqrt() * squares).sum() / it.v.sqrt().sum())

    def rise(self, it: Track, ratio: float, target: float) -> float:
        """Return the rate that a travel beyond the target asks for, unless the gradients vanish."""
        drift = ratio / target * min(it.level, 1) ** self.agreed.lookahead_scale
        return 2 * max(drift**0.5 - 1, 0)

    def rate(self, it: Track, ratio: float) -> float:
        """Return the power of the number of updates with which the step size changes."""
        ratio = math.sqrt(ratio * self.agreed.ratio)
        target = 1 if it.is_sparse else self.agreed.target_ratio
        excess = ratio / target
        rate = self.rise(it, ratio, target) - 0.7 * max(excess**-0.5 - 1, 0)
        rate -= 0.3 * it.is_sparse
        limit = 1 + 0.6 * math.log(it.y.numel())
        is_small = it.step_size < 1e-3 * it.updates / 4
        return max(rate if is_small else min(rate, limit), -limit) + self.pull(it, excess)

    def pull(self, it: Track, excess: float) -> float:
        """Return the rate that draws a step size to the model's, as far as the travel allows."""
        gap = math.log(self.agreed.step_size / it.step_size)
        return min(excess, 1) * max(gap, 0) - 0.5 * min(1 / excess, 1) * max(-gap - 1, 0)
