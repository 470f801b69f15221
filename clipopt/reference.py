"""`ClippedSGD`, `ClippedSSTM` and `AutoSSTM` in plain PyTorch, to read, copy and change.

They take the same steps as clipopt's classes, and share no code with them. They are slower, have
only the main arguments, and load no checkpoint. They assume one process, float32 or float64
parameters that all have a finite gradient at every step, and weights that nothing else changes.
``eval()`` puts the averaged weights in the parameters, and ``train()`` undoes that.
docs/methods.md and docs/algorithms.md explain the methods.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

__all__ = ["AutoSSTM", "ClippedSGD", "ClippedSSTM"]

Group = dict[str, Any]
Clip = float | str | None  # a number, "auto", or None for no clipping


def averaging_weight(k: float) -> float:
    """Return the share of ``z`` in the paper's average at step ``k``, about ``2/k``."""
    return 2 * (k + 2) / ((k + 1) * (k + 4))


def is_measured(k: int) -> bool:
    """Say whether step ``k`` measures how far the weights have travelled."""
    return k % (4 if k < 128 else 16) == 0


def global_norm(tensors: Iterable[Tensor]) -> float:
    """Return the Euclidean norm of several tensors together."""
    return math.hypot(*(tensor.norm().item() for tensor in tensors))


@dataclass
class Threshold:
    """``clip="auto"``: three times a running mean of the clipped gradient norms."""

    mean_norm: float = 0.0
    typical: float = 0.0  # that mean before the last gradient
    count: int = 0  # the norms in that mean, up to 1,000
    clipped_run: int = 0
    small_run: int = 0
    widening: float = 1.0

    def observe(self, norm: float, first_threshold: float = math.inf) -> float:
        """Add a gradient's norm, and return its threshold."""
        if norm == 0:
            return 3 * self.mean_norm or math.inf
        # Reset the mean if norms of another scale make up over half of its history.
        self.small_run = self.small_run + 1 if norm < self.mean_norm / 30 else 0
        if self.count == 0 or self.small_run >= 20 or self.small_run > self.count / 2:
            self.mean_norm, self.count, self.small_run = min(norm, first_threshold / 3), 0, 0
        elif norm > 30 * self.mean_norm and self.clipped_run + 1 > (self.count + 1) / 2:
            self.mean_norm = max(self.mean_norm, min(norm, first_threshold / 3))
        self.typical, self.count = self.mean_norm, min(self.count + 1, 1000)
        threshold = 3 * self.typical * (self.widening if norm < 300 * self.typical else 1)
        self.clipped_run = self.clipped_run + 1 if norm > threshold else 0
        share = 0.5 if self.clipped_run > 100 else 1 / min(self.count, 100)
        self.mean_norm += share * (min(norm, threshold) - self.typical)
        return threshold


class Averaging(torch.optim.Optimizer):
    """Each parameter's state has the training weights ``x`` and the averaged weights ``y``."""

    k = 0  # the steps taken

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take a step."""
        loss = None if closure is None else closure()
        triples = [(x, x.grad, group) for group in self.param_groups for x in group["params"]]
        with torch.no_grad():
            for x, _, _ in triples if self.k == 0 else ():
                self.state[x] = {name: x.clone() for name in ("x", "y", "z", "origin")}
            self.update_all(triples)
        self.k += 1
        self.train()
        return loss

    def update_all(self, triples: list[tuple[Tensor, Tensor, Group]]) -> None:
        """Compute the new state from each parameter, its gradient and its group."""
        raise NotImplementedError

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Refuse, since the step count and the running means are not in ``self.state``."""
        raise NotImplementedError(f"the reference cannot resume; use clipopt.{type(self).__name__}")

    def train(self) -> None:
        """Put the training weights in the parameters."""
        for x, state in self.state.items():
            x.detach().copy_(state["x"])

    def eval(self) -> None:
        """Put the averaged weights in the parameters."""
        for x, state in self.state.items():
            x.detach().copy_(state["y"])


class ClippedSGD(Averaging):
    """Algorithm 2 of Gorbunov, Danilova and Gasnikov (2020), with torch's momentum and decay."""

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        *,
        clip: Clip = "auto",
        momentum: float = 0.0,
        weight_decay: float = 0.0,
        average: bool = False,
    ) -> None:
        super().__init__(params, {"lr": lr, "momentum": momentum, "weight_decay": weight_decay})
        self.clip, self.average, self.auto = clip or math.inf, average, Threshold()

    def update_all(self, triples: list[tuple[Tensor, Tensor, Group]]) -> None:
        """``x ← x − lr·clip(g, λ)``. ``y`` is the mean of the points before the new ``x``."""
        norm, threshold = global_norm(grad for _, grad, _ in triples), self.clip
        if isinstance(threshold, str):  # the first gradient may move the weights by 0.1
            threshold = self.auto.observe(norm, 0.1 / self.defaults["lr"])
        for x, grad, group in triples:
            state = self.state[x]
            grad = grad * (threshold / norm if norm > threshold else 1) + group["weight_decay"] * x
            state["velocity"] = group["momentum"] * state.get("velocity", 0) + grad
            state["x"] = x - group["lr"] * state["velocity"]
            state["y"] = state["y"].lerp(x, 1 / (self.k + 1)) if self.average else state["x"]


class ClippedSSTM(Averaging):
    """Algorithm 1 of the same paper, with ``lr = 1/(aL)`` and ``clip = B``."""

    def __init__(self, params: ParamsT, lr: float = 1.0, *, clip: Clip = "auto") -> None:
        super().__init__(params, {"lr": lr})
        self.clip, self.auto, self.radius, self.updates = clip or math.inf, Threshold(), 0.0, 0

    def update_all(self, triples: list[tuple[Tensor, Tensor, Group]]) -> None:
        """``z ← z − α·clip(g, B/α)``, ``y ← y + w_k·(z − y)``, ``x ← y + w_{k+1}·(z − y)``."""
        norm, lookahead = global_norm(grad for _, grad, _ in triples), averaging_weight(self.k + 1)
        if isinstance(self.clip, str):
            threshold, lookahead = self.auto.observe(norm), max(lookahead, 0.2)
            found = self.auto_step_size(norm)
        for x, grad, group in triples:
            state, alpha = self.state[x], group["lr"] * (self.k + 2) / 2
            if isinstance(self.clip, str):
                alpha = min(alpha, found)
            else:
                threshold = self.clip / alpha
            state["z"] = state["z"] - alpha * grad * (threshold / norm if norm > threshold else 1)
            state["y"] = state["y"].lerp(state["z"], averaging_weight(self.k))
            state["x"] = state["y"].lerp(state["z"], lookahead)

    def auto_step_size(self, norm: float) -> float:
        """Return the ``α`` at which a typical gradient moves ``z`` by ``3·radius/updates^0.6``."""
        states, self.updates = self.state.values(), self.updates + (norm > 0)
        if is_measured(self.k):
            self.radius = self.radius or 0.002 * (1 + global_norm(state["y"] for state in states))
            distance = global_norm(state["y"] - state["origin"] for state in states)
            self.radius = max(self.radius, distance)
        typical = max(self.auto.mean_norm, norm / 3, 1e-30)
        typical *= min(3 * self.auto.typical / norm, 1) if norm else 1  # as it is once clipped
        return 3 * self.radius / max(self.updates, 1) ** 0.6 / typical


def sketch(grad: Tensor) -> Tensor:
    """Return four signed sums of up to 512 evenly spaced elements, which stand for a direction."""
    samples = grad.flatten()[:: math.ceil(grad.numel() / 512) | 1]
    signs = [-1.0 if j * j * 2654435761 & 2**31 else 1.0 for j in range(len(samples))]
    signed = samples * samples.new_tensor(signs)
    return torch.stack([signed[lane::4].sum() for lane in range(4)])


@dataclass
class DebiasedThreshold(Threshold):
    """A threshold that begins tighter, and widens while the parts cut off point one way."""

    cut: Any = 0.0  # the sketch of what clipping has lately cut off
    cut_sq: float = 0.0

    def observe_gradient(self, grad: Tensor, updates: int) -> float:
        """Add a gradient, and return its threshold."""
        norm = grad.norm().item()
        is_early_rise = updates < 128 and self.clipped_run > 0  # such gradients all point downhill
        threshold = self.observe(norm) * min(0.5 + updates / 10_000, 1)
        if threshold < norm < 300 * self.typical and not is_early_rise:
            cut = sketch(grad) / norm * min(norm / threshold - 1, 1)
            self.cut = self.cut * (31 / 32) + cut
            self.cut_sq = self.cut_sq * (31 / 32) ** 2 + float(cut @ cut)
            if float(self.cut @ self.cut) > 9 * self.cut_sq:  # noise would make the sides equal
                self.widening, self.cut, self.cut_sq = min(4 * self.widening, 32), 0.0, 0.0
                return threshold
        self.widening = max(self.widening * (1 - 1 / 5000), 1)
        return threshold


@dataclass
class Track:
    """All that `AutoSSTM` remembers of one tensor."""

    y: Tensor  # the averaged weights
    z: Tensor
    v: Tensor  # the second moments, in units of the typical norm
    step_size: float
    clipper: DebiasedThreshold = field(default_factory=DebiasedThreshold)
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
    ratio: float = 1.0
    step_size: float = 1.0
    lowest_ratio: float = 1.0
    target_ratio: float = 1.05
    window_kept: float = 1.0

    def update(self, tracks: list[Track], k: int) -> None:
        """Set the momentum, the travel ratio to aim for, and how much of the past to keep."""
        if cosines := [track.cosine for track in tracks if track.cosine]:
            cosine = sum(cosines) / len(cosines)
            # The higher the momentum is, the harder a bounce it takes to raise it further.
            balance = min(0.14 * math.log(self.lookahead_scale), -0.15)
            self.lookahead_scale *= math.exp(0.05 * (cosine - balance))
        self.lookahead_scale = min(max(self.lookahead_scale, 2 / (k + 1)), 1)

        if votes := [(t.y.numel() ** 0.5, t.ratio, t.step_size) for t in tracks if t.ratio]:
            total = sum(weight for weight, _, _ in votes)
            self.ratio = math.prod(ratio ** (weight / total) for weight, ratio, _ in votes)
            self.step_size = math.prod(size ** (weight / total) for weight, _, size in votes)
        self.lowest_ratio = min(self.lowest_ratio, self.ratio)
        # A bounce shortens the travel. As far as the momentum answers it, the step size need not.
        self.target_ratio = max(1.05 * self.lowest_ratio, 0.3 * self.lookahead_scale**0.5)

        # A model that had settled, and now travels far, has met new data.
        excess = self.ratio / (5 * max(1.05 * self.lowest_ratio, 0.3))
        has_settled = self.lowest_ratio < 1 and k > 128
        self.window_kept = min(max(excess, 1), 2) ** (-1 / 16) if has_settled else 1


def new_track(x: Tensor) -> Track:
    """Begin at 0.3% of the weights' standard deviation, or at a default if they are all equal."""
    spread, rms = x.std(correction=0).item(), x.square().mean().sqrt().item()
    with_spread = max(3e-3 * spread, min(spread, 5e-5))  # tiny weights say little of the scale
    step_size = with_spread if spread > 1e-3 * rms else min(rms or 1e-3, 1e-3)
    return Track(x.clone(), x.clone(), torch.ones_like(x), step_size)


class AutoSSTM(Averaging):
    """`ClippedSSTM` with Adam's preconditioner, and a threshold and a step size for each tensor."""

    def __init__(
        self, params: ParamsT, lr: float = 1.0, *, weight_decay: float = 0.0, momentum: float = 0.6
    ) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay, "momentum": momentum})
        self.agreed = Consensus()
        self.tracks: dict[Tensor, Track] = {}

    def update_all(self, triples: list[tuple[Tensor, Tensor, Group]]) -> None:
        """Take the decisions of the whole model, and then update each tensor."""
        self.agreed.update(list(self.tracks.values()), self.k)
        for x, grad, group in triples:
            if x not in self.tracks:
                self.tracks[x] = new_track(x)
            self.update(track := self.tracks[x], grad, group)
            self.state[x] = {"y": track.y, "x": track.y.lerp(track.z, track.lookahead)}

    def update(self, track: Track, grad: Tensor, group: Group) -> None:
        """Move one tensor's ``z`` and ``y``."""
        norm, agreed = grad.norm().item(), self.agreed
        track.updates += norm > 0
        if is_measured(self.k) and norm > 0:
            track.is_sparse = bool(grad.count_nonzero() < grad.numel() / 8)
        self.adapt_step_size(track)
        track.step_size = min(track.step_size, group.get("max_step_size") or math.inf)

        direction = torch.nn.functional.normalize(sketch(grad), dim=0, eps=1e-30)
        track.cosine = None if track.direction is None else float(direction @ track.direction)
        track.direction = direction

        threshold = track.clipper.observe_gradient(grad, track.updates - 1)
        move, move_sq, typical = torch.zeros_like(grad), 0.0, track.clipper.mean_norm
        if norm > 0:
            typical = track.clipper.typical
            # A corrupt sample that was only clipped would pull in every epoch, so fade it out.
            clipped_norm = min(norm, threshold) * min(300 * typical / norm, 1)
            grad = grad * (clipped_norm / norm / typical)
            move = self.precondition(track, grad, threshold / typical, norm > 300 * typical)
            grad_sq = (clipped_norm / typical) ** 2
            track.mean_grad_sq += (grad_sq - track.mean_grad_sq) / self.memory(track)
            move_sq = grad_sq / track.mean_grad_sq
            share = 1 / track.clipper.count
            track.long_norm = math.sqrt((1 - share) * track.long_norm**2 + share * clipped_norm**2)
            level = clipped_norm / track.long_norm
            track.level = math.sqrt(0.8 * track.level**2 + 0.2 * level**2)
        # v follows the typical norm, so vanishing gradients would otherwise keep a full step.
        fading = typical * track.mean_grad_sq**0.5 / track.long_norm if track.long_norm else 1
        fading = 1 if track.is_sparse else min(max(fading, 1 / grad.numel()), 1)
        lr = group["lr"] * track.step_size * fading ** (1.5 * agreed.lookahead_scale)
        track.z = track.z * (1 - min(lr * group["weight_decay"], 1)) - lr * move

        # New data shortens the average, but not below the length that the momentum stands for.
        kept = agreed.window_kept * (0.7 if track.clipper.clipped_run >= 6 else 1)
        track.window = max(track.window * kept, min(track.window, 2 / agreed.lookahead_scale))
        weight = averaging_weight(track.window if norm > 0 else self.k)
        if self.averages_briefly(track):
            weight = 1 - (1 - weight) ** 2
        track.y = track.y.lerp(track.z, weight)
        track.walk_sq = (1 - weight) ** 2 * (track.walk_sq + lr**2 * move_sq)
        lookahead = 1 if track.is_sparse else agreed.lookahead_scale * (1 - group["momentum"])
        track.lookahead = max(lookahead, averaging_weight(track.window + 1))
        track.window += norm > 0

    def precondition(self, track: Track, grad: Tensor, threshold: float, corrupt: bool) -> Tensor:
        """Return a clipped gradient over its running RMS. All are in units of the typical norm."""
        if corrupt and track.clipper.count > 1:
            grad = grad.clamp(-3 * track.v.sqrt(), 3 * track.v.sqrt())
        track.v = track.v.lerp(grad**2 + 1e-16, 1 / self.memory(track))
        return grad / track.v.sqrt()

    def memory(self, track: Track) -> float:
        """Return the number of steps that the second moments cover."""
        return track.clipper.count

    def averages_briefly(self, track: Track) -> bool:
        """Say whether ``y`` covers half as many steps, so as not to lag behind rows used late."""
        return track.is_sparse

    def travel_sq(self, track: Track) -> float:
        """Return the mean of ``(z − y)²``, weighted by the size of each element's gradients."""
        squares = (track.z - track.y) ** 2
        if track.is_sparse:
            return float((track.v * squares).sum() / track.mean_grad_sq)
        return float((track.v.sqrt() * squares).sum() / track.v.sqrt().sum())

    def target(self, track: Track) -> float:
        """Return the travel ratio below which the step size falls."""
        return 1.0 if track.is_sparse else self.agreed.target_ratio

    def adapt_step_size(self, track: Track) -> None:
        """Measure the travel, and in the step after that change the step size by a power of n."""
        n, agreed = track.updates, self.agreed
        if is_measured(self.k) and track.walk_sq > 0:
            track.ratio = min(self.travel_sq(track) / track.walk_sq, n + 1)
            if n < 30 and track.z.equal(track.y):  # rounding has swallowed every step
                track.step_size = max(track.step_size, 3e-6 * track.y.square().mean().item() ** 0.5)
        if not (is_measured(self.k - 1) and track.ratio and n > track.changed_at):
            return
        excess = math.sqrt(track.ratio * agreed.ratio) / self.target(track)
        margin = 1 if n < 30 else min(track.level, 1) ** -agreed.lookahead_scale
        rate = 2 * max(math.sqrt(excess / margin) - 1, 0) - max(1 / math.sqrt(excess) - 1, 0)
        limit = 1 + math.log(track.y.numel()) / 2
        upper = math.inf if track.step_size < 1e-3 * n / 4 else limit
        rate = min(max(rate - 0.3 * track.is_sparse, -limit), upper)
        track.step_size *= (n / track.changed_at) ** (rate + self.pull(track, excess))
        track.changed_at = n

    def pull(self, track: Track, excess: float) -> float:
        """Return the rate that draws a step size to the model's, as far as the travel allows."""
        gap = math.log(self.agreed.step_size / track.step_size)
        return min(excess, 1) * max(gap, 0) - min(1 / excess, 1) * max(-gap - 1, 0)
