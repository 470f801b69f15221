"""`ClippedSGD`, `ClippedSSTM` and `AutoSSTM` in plain PyTorch, to read, copy and change.

They share no code with clipopt's classes, and take the same steps, except that `AutoSSTM` rounds no
state to fewer bits. They are slower, have only the main arguments, and load no checkpoint. They
assume one process, float32 or float64 parameters that are not empty, a finite gradient for each at
every step, and weights that nothing else changes. docs/methods.md and docs/algorithms.md explain
the methods.
"""

import math
from collections.abc import Callable, Iterable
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


def sketch(grad: Tensor) -> Tensor:
    """Return four signed sums of up to 512 evenly spaced elements, which stand for a direction."""
    samples = grad.flatten()[:: math.ceil(grad.numel() / 512) | 1]
    signs = [-1.0 if j * j * 2654435761 & 2**31 else 1.0 for j in range(len(samples))]
    return torch.stack([(samples * samples.new_tensor(signs))[lane::4].sum() for lane in range(4)])


def global_sketch(grads: Iterable[Tensor]) -> Tensor:
    """Return the sketch of several gradients together."""
    return torch.stack([sketch(grad) for grad in grads]).sum(0)


class Threshold:
    """``clip="auto"``: a multiple of the typical norm, raised for rare events and against bias."""

    typical = highest = rare = 0.0  # the running mean, the highest it has been, and lone outliers
    latest = 0.0  # the mean over about 4 steps
    count = updates = 0  # the norms in that mean, up to 1,000, and all that were not zero
    outlier_run = small_run = 0  # how many norms in a row were outliers, or were tiny
    widening = 1.0  # above 1 while clipping is biased
    cut: Tensor | float = 0.0  # the sketch of what clipping has lately cut off
    cut_sq = 0.0  # the squared length that `cut` would have, if it were only noise
    usual = 0.0  # the norm that takes SSTM's usual step
    limit = math.inf  # a larger norm takes no longer a step than this one

    def __init__(self, first_headroom: float = 3.0) -> None:
        self.first_headroom = first_headroom

    def observe(
        self, norm: float, direction: Tensor, first_threshold: float = math.inf, share: float = 1.0
    ) -> float:
        """Add a gradient's norm, its sketch and its share of the model's; return its threshold."""
        if norm > 0:
            self.begin_again_if_misled(norm, first_threshold)
        typical, latest = self.typical, self.latest * (self.count > 1)
        self.usual = max(typical, latest / 1.25, self.rare / 3)
        is_plausible = norm < 300 * self.usual
        widening = self.widening if is_plausible else 1
        headroom = self.first_headroom + (3 - self.first_headroom) * min(self.updates / 5000, 1)
        customary, self.highest = share * widening, max(self.highest, typical)
        self.limit = max(headroom * typical * widening, min(1.5 * self.rare, customary)) or math.inf
        threshold = max(self.limit, min(3 * self.highest, customary))
        self.widening = max(self.widening * (1 - 1 / 5000), 1)
        if norm == 0:
            return threshold

        self.outlier_run = self.outlier_run + 1 if norm > 3 * typical * widening else 0
        if norm > self.limit and self.outlier_run > 1:  # a burst, or a change of scale
            threshold = threshold / 3 if norm > threshold else threshold
            self.limit = self.usual * min(30 * self.usual / norm, 1)
        elif norm > self.limit and is_plausible:
            self.test_for_bias(direction / norm * min(norm / self.limit - 1, 1), widening)
        memory = 10 if typical > max(10 * latest, 10 * norm, min(1e-3 * self.highest, 1)) else 100
        self.typical += (min(norm, 3 * typical) - typical) / min(self.count, memory)
        self.latest = latest + (min(norm, 3 * typical) - latest) / min(self.count, 4)
        reached = min(norm, 3 * (max(self.highest, self.rare) if self.rare else typical), customary)
        self.rare *= 0.999 * min(self.typical / typical, 1) ** 0.5
        if norm > 10 * typical and self.outlier_run <= 1:
            self.rare = max(self.rare, reached)
        self.updates += 1
        return threshold

    def begin_again_if_misled(self, norm: float, first_threshold: float) -> None:
        """Replace the mean if norms of another scale make up over half of its history."""
        self.small_run = self.small_run + 1 if norm < self.typical / 30 else 0
        if self.count == 0 or self.count / 2 < self.small_run <= 20:
            self.typical, self.count, self.small_run = min(norm, first_threshold / 3), 0, 0
        elif norm > 30 * self.typical and self.outlier_run + 1 > min(self.count + 1, 200) / 2:
            self.typical = max(self.typical, min(norm, first_threshold / 3))
        self.count = min(self.count + 1, 1000)

    def test_for_bias(self, cut: Tensor, widening: float) -> None:
        """Widen the threshold if what it cuts off keeps pointing one way."""
        total = self.cut = self.cut * (31 / 32) + cut
        self.cut_sq = self.cut_sq * (31 / 32) ** 2 + float(cut @ cut)
        if float(total @ total) > 9 * self.cut_sq:
            self.widening, self.cut, self.cut_sq = min(4 * widening, 32), 0.0, 0.0

    def divisor(self, clipped_norm: float) -> float:
        """Return the norm by which SSTM divides a clipped gradient, to choose its step's length."""
        return max(self.usual, 1e-30) * max(clipped_norm / self.limit, 1)


def init_score(x: Tensor) -> int:
    """Return 1 if a matrix looks random, −1 if trained, and 0 if that cannot be told."""
    if x.dim() < 2 or min(len(x), x[0].numel()) < 16 or x.std() == 0:
        return 0
    wide = x.flatten(1) if len(x) <= x[0].numel() else x.flatten(1).T
    (m, n), wide = wide.shape, wide - wide.mean()
    squares, rows = torch.linalg.svdvals(wide) ** 2, wide.square().sum(1)
    # This ratio is (m + n + 1)/n for independent entries, and 1 for an orthogonal matrix.
    ratio, tolerance = squares.square().mean() / squares.mean() ** 2, 5 / math.sqrt(m * n)
    fits = abs(ratio * n / (m + n + 1) - 1) < tolerance or ratio - 1 < tolerance
    return 1 if fits and (rows / rows.mean()).var() * n < 8 else -1


class Averaging(torch.optim.Optimizer):
    """Each parameter's state has the training weights ``x`` and the averaged weights ``y``."""

    k = 0  # the steps taken
    training = True

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take a step."""
        if not self.training:
            raise RuntimeError("step() was called in eval mode; call optimizer.train() first")
        loss = None if closure is None else closure()
        triples = [(x, x.grad, group) for group in self.param_groups for x in group["params"]]
        with torch.no_grad():
            for x, _, _ in triples:
                self.state[x] = self.state[x] or {name: x.clone() for name in ("y", "z", "origin")}
            self.update(triples)
        self.k += 1
        self.train()
        return loss

    def update(self, triples: list[tuple[Tensor, Tensor, Group]]) -> None:
        """Compute the new state from each parameter, its gradient and its group."""
        raise NotImplementedError

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Refuse, since the step count and the running means are not in ``self.state``."""
        raise NotImplementedError(f"the reference cannot resume; use clipopt.{type(self).__name__}")

    def train(self, mode: bool = True) -> None:
        """Put the training weights in the parameters, or with ``False`` the averaged weights."""
        self.training = mode
        for x, state in self.state.items():
            x.detach().copy_(state["x" if mode else "y"])

    def eval(self) -> None:
        """Put the averaged weights in the parameters."""
        self.train(False)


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

    def update(self, triples: list[tuple[Tensor, Tensor, Group]]) -> None:
        """``x ← x − lr·clip(g, λ)``. ``y`` is the mean of the points before the new ``x``."""
        grads = [grad for _, grad, _ in triples]
        norm, threshold = global_norm(grads), self.clip
        if isinstance(threshold, str):  # the first gradient may move the weights by 0.1
            threshold = self.auto.observe(norm, global_sketch(grads), 0.1 / self.defaults["lr"])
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
        self.clip, self.auto, self.radius = clip or math.inf, Threshold(), 0.0

    def update(self, triples: list[tuple[Tensor, Tensor, Group]]) -> None:
        """``z ← z − α·clip(g, B/α)``, ``y ← y + w_k·(z − y)``, ``x ← y + w_{k+1}·(z − y)``."""
        grads = [grad for _, grad, _ in triples]
        norm, lookahead, max_alpha = global_norm(grads), averaging_weight(self.k + 1), math.inf
        if isinstance(self.clip, str):
            threshold, lookahead = (
                self.auto.observe(norm, global_sketch(grads)),
                max(lookahead, 0.2),
            )
            clipped_norm = min(norm, threshold)  # a run of outliers takes steps of the usual length
            divisor = max(
                self.auto.divisor(clipped_norm), clipped_norm * (self.auto.outlier_run > 2)
            )
            max_alpha = self.usual_move() / divisor
        for x, grad, group in triples:
            state, alpha = self.state[x], min(group["lr"] * (self.k + 2) / 2, max_alpha)
            threshold = threshold if isinstance(self.clip, str) else self.clip / alpha
            state["z"] = state["z"] - alpha * grad * (threshold / norm if norm > threshold else 1)
            state["y"] = state["y"].lerp(state["z"], averaging_weight(self.k))
            state["x"] = state["y"].lerp(state["z"], lookahead)

    def usual_move(self) -> float:
        """Return how far a usual gradient moves ``z``."""
        states = self.state.values()
        if self.k == 0:
            self.is_trained = sum(init_score(x) * x.numel() for x in self.state) < 0
        if is_measured(self.k):
            self.norm = global_norm(state["y"] for state in states)
            self.radius = self.radius or 0.002 * (1 + self.norm)
            distance = global_norm(state["y"] - state["origin"] for state in states)
            self.radius = max(self.radius, distance)
        move = 3 * self.radius / max(self.auto.updates, 1) ** 0.6
        return min(move, 1e-3 * (1 + self.norm)) if self.is_trained else move


class AutoSSTM(Averaging):
    """`ClippedSSTM` with Adam's preconditioner, and a threshold and a step size for each tensor."""

    lookahead_scale = 1.0  # β: multiplies 1 − momentum, and falls while the gradients bounce
    ratio = step_size = 1.0  # geometric means of the tensors' own; see `Track`
    lowest_ratio = target_ratio = 1.0  # a step size falls while its ratio is below the target
    agreement = long_agreement = 0.0  # the cosine of successive gradients, over 5 and 50 steps
    highest_lr = 0.0  # below 0.09, each lr is a rate in AdamW's units

    def __init__(
        self, params: ParamsT, lr: float = 1.0, *, weight_decay: float = 0.0, momentum: float = 0.6
    ) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay, "momentum": momentum})
        self.tracks: dict[Tensor, Track] = {}  # the real state; self.state only shows x and y

    def update(self, triples: list[tuple[Tensor, Tensor, Group]]) -> None:
        """Set the shared momentum, target ratio and share of the window to keep; then step."""
        tracks = self.tracks.values()
        cosines = [track.cosine for track in tracks if track.cosine]
        cosine = sum(cosines) / max(len(cosines), 1)
        self.agreement += (cosine - self.agreement) / 5
        self.long_agreement += (cosine - self.long_agreement) / 50
        self.drift = min(max((self.long_agreement - 0.1) / 0.2, 0), 1)
        self.init_score = sum(track.init_score * track.y.numel() for track in tracks)
        self.highest_lr = max(self.highest_lr, *(group["lr"] for group in self.param_groups))
        level = 1.0  # the geometric mean of the tensors' `recent`
        if voters := [(track.y.numel() ** 0.5, track) for track in tracks if track.ratio]:
            total = sum(weight for weight, _ in voters)
            self.ratio = math.prod(t.ratio ** (weight / total) for weight, t in voters)
            self.step_size = math.prod(t.step_size ** (weight / total) for weight, t in voters)
            level = math.prod(t.recent ** (weight / total) for weight, t in voters)
        least = min(0.2 * min(level, 1) ** 2, 1.01 * self.lookahead_scale)
        if cosines:
            # The higher the momentum is, the harder a bounce it takes to raise it further.
            balance = min(0.14 * math.log(self.lookahead_scale), -0.15)
            self.lookahead_scale *= math.exp(0.05 * (cosine - balance))
        self.lookahead_scale = min(max(self.lookahead_scale, least, 2 / (self.k + 1)), 1)

        self.lowest_ratio = min(self.lowest_ratio, self.ratio)
        # Oscillation lowers the ratio. Higher momentum already damps it, so lower the target too.
        self.target_ratio = max(1.05 * self.lowest_ratio, 0.3 * self.lookahead_scale**0.5)

        # A model that had settled, and now travels far, has met new data: forget some of the past.
        surge = self.ratio / (5 * max(1.05 * self.lowest_ratio, 0.3))
        has_settled = self.lowest_ratio < 1 and self.k > 128
        self.window_kept = min(max(surge, 1), 2) ** (-1 / 16) if has_settled else 1

        self.norm = global_norm(grad for _, grad, _ in triples)
        for x, grad, group in triples:
            track = self.tracks[x] = self.tracks.get(x) or Track(x)
            track.update(grad, group, self)
            self.state[x] = {"y": track.y, "x": track.y.lerp(track.z, track.lookahead)}


class Track:
    """One tensor of `AutoSSTM`: its state, and its part of a step."""

    updates = 0  # gradients that were not zero
    changed_at = 2  # `updates` when the step size last changed
    window = 0.0  # the steps that y averages
    walk_sq = 0.0  # the mean of (z − y)², if the gradients were only noise
    ratio = 0.0  # the travel ratio: the last measured mean of (z − y)², over `walk_sq`
    mean_grad_sq = 0.0  # the running mean of the squared clipped norm, in the units of v
    long_norm = 0.0  # the RMS of the clipped norm over up to 1,000 steps
    recent = 1.0  # the RMS, over about 5 steps, of the clipped norm divided by `long_norm`
    cosine = 0.0  # between the last two gradients, by their sketches
    lookahead = 1.0  # 1 − the momentum in use
    is_sparse = False

    def __init__(self, x: Tensor) -> None:
        self.y, self.z, self.clipper = x.clone(), x.clone(), Threshold(first_headroom=1.5)
        self.v = torch.ones_like(x)  # the second moments, in units of the usual norm
        self.direction = torch.zeros(
            4, dtype=torch.float64
        )  # the last gradient's sketch, of length 1
        # Begin at 0.3% of the weights' spread, or at a default if they are nearly all equal.
        spread, rms = x.std(correction=0).item(), x.square().mean().sqrt().item()
        self.spread, self.rms, self.init_score = spread, rms, init_score(x)
        with_spread = max(3e-3 * spread, min(spread, 5e-5))  # more, since tiny weights may grow
        self.step_size = with_spread if spread > 1e-3 * rms else min(rms or 1e-3, 1e-3)

    def update(self, grad: Tensor, group: Group, model: AutoSSTM) -> None:
        """Move ``z`` and ``y``."""
        norm, scale = grad.norm().item(), model.lookahead_scale
        self.updates += norm > 0
        if is_measured(model.k) and norm > 0:
            self.is_sparse = bool(grad.count_nonzero() < grad.numel() / 8)
        last_step_size, is_rate = self.step_size, model.highest_lr < 0.09
        self.adapt_step_size(model)
        direction = sketch(grad).cpu().double()  # the squares of a vanishing gradient underflow
        direction = torch.nn.functional.normalize(direction, dim=0, eps=1e-300)
        self.cosine, self.direction = float(direction @ self.direction), direction

        self.threshold = self.clipper.observe(norm, sketch(grad), share=norm / (model.norm or 1))
        clipped_norm = min(norm, self.threshold)
        move, move_sq, typical = torch.zeros_like(grad), 0.0, self.clipper.divisor(clipped_norm)
        if norm > 0:
            share = 1 / self.clipper.count
            grad = grad * (clipped_norm / norm / typical)
            move = self.precondition(grad, norm > 300 * typical, share)
            move_sq = (clipped_norm / typical) ** 2 / self.mean_grad_sq
            self.long_norm = math.sqrt((1 - share) * self.long_norm**2 + share * clipped_norm**2)
        self.long_norm = min(self.long_norm, max(5 * typical, 1))
        if norm > 0:
            self.recent = (0.8 * self.recent**2 + 0.2 * (clipped_norm / self.long_norm) ** 2) ** 0.5
        # v follows the typical norm, so vanishing gradients would otherwise keep a full step.
        fading = typical * self.mean_grad_sq**0.5 / self.long_norm if self.long_norm else 1
        fading = 1 if self.is_sparse else min(max(fading, 1 / grad.numel()), 1) ** (1.5 * scale)

        lookahead = scale * (1 - group["momentum"])
        lookahead += (1 - lookahead) * scale * model.drift
        self.anchor_step_size(model, lookahead, max(fading * move_sq**0.5, 1))
        self.step_size = min(self.step_size, group.get("max_step_size") or math.inf)
        limit = group["lr"] * (1.5 if model.init_score < 0 else 3)
        if is_rate and model.k > 0:
            self.step_size = min(self.step_size, max(last_step_size, limit))
        lr = fading * (min(self.step_size, limit) if is_rate else group["lr"] * self.step_size)
        self.z = self.z * (1 - min(lr * group["weight_decay"], 1)) - lr * move

        # Long travel, or a run of large gradients, shrinks the window, but not below 2/scale.
        is_new_data = self.clipper.outlier_run >= 6 and model.agreement > 0.35
        kept = model.window_kept * (1 - 0.3 * scale * is_new_data)
        self.window = max(self.window * kept, min(self.window, 2 / scale))
        if self.clipper.rare > 3 * self.clipper.typical:  # the tiny steps between them all agree
            move_sq = float(norm > 0)
        self.average(averaging_weight(self.window if norm > 0 else model.k), lr**2 * move_sq)
        self.lookahead = 1 if self.is_sparse else max(lookahead, averaging_weight(self.window + 1))
        self.window += norm > 0

    def precondition(self, grad: Tensor, corrupt: bool, share: float) -> Tensor:
        """Return a clipped gradient over its running RMS. Both are in units of the typical norm."""
        self.mean_grad_sq += share * (grad.square().sum().item() - self.mean_grad_sq)
        if corrupt and self.clipper.count > 1:
            grad = grad.clamp(-3 * self.v.sqrt(), 3 * self.v.sqrt())
        self.v = self.v.lerp(grad**2 + 1e-24, share)
        return grad / self.v.sqrt()

    def average(self, weight: float, step_sq: float) -> None:
        """Move ``y`` towards ``z``, and add ``step_sq``, z's mean squared step, to the walk."""
        if self.is_sparse:  # halve the window, so as not to lag behind rows that are used late
            weight = 1 - (1 - weight) ** 2
        self.y = self.y.lerp(self.z, weight)
        self.walk_sq = (1 - weight) ** 2 * (self.walk_sq + step_sq)

    def travel_sq(self) -> float:
        """Return the mean of ``(z − y)²``, weighted by the size of each element's gradients."""
        root = self.v.sqrt()
        weights = self.v / self.mean_grad_sq if self.is_sparse else root / root.sum()
        return float((weights * (self.z - self.y) ** 2).sum())

    def anchor_step_size(self, model: AutoSSTM, lookahead: float, length: float) -> None:
        """Bound the step size by the weights' size. This step moves z by ``length`` times it."""
        if is_measured(model.k):
            self.rms = self.y.square().mean().sqrt().item()
        score = (self.init_score or model.init_score) * (self.y.dim() > 1 and self.spread > 0)
        if score > 0:
            n = max(self.updates, 1)
            floor = 0.05 * self.spread * min(n / 30, 1, math.sqrt(200 / n))
            ceiling = max(0.05 * self.rms / (lookahead * length), 3e-3 if n <= 200 else 1e-3)
            self.step_size = min(max(self.step_size, floor), ceiling)
        elif score < 0:
            self.step_size = min(self.step_size, max(0.02 * self.rms, 5e-5))
        elif model.init_score:  # a network's biases and gains
            self.step_size = min(self.step_size, max(2 * model.step_size, 1e-3))

    def adapt_step_size(self, model: AutoSSTM) -> None:
        """Measure the travel; one step later, scale the step size by ``(n/changed_at)^rate``."""
        n = self.updates
        if is_measured(model.k) and self.walk_sq > 0:
            self.ratio = min(self.travel_sq() / self.walk_sq, n + 1)
            if n < 30 and self.z.equal(self.y):  # rounding has swallowed every step
                self.step_size = max(self.step_size, 3e-6 * self.y.square().mean().item() ** 0.5)
        if not (is_measured(model.k - 1) and self.ratio and n > self.changed_at):
            return
        excess = self.ratio / (1 if self.is_sparse else model.target_ratio)
        margin = 1 if n < 30 else min(self.recent, 1) ** -model.lookahead_scale
        rate = 2 * max(math.sqrt(excess / margin) - 1, 0) - max(1 / math.sqrt(excess) - 1, 0)
        limit = max(1 + math.log(self.y.numel()) / 2, 1.6)
        upper = math.inf if self.step_size < 1e-3 * n / 4 else limit
        rate = min(max(rate - 0.3 * self.is_sparse, -limit), upper)
        # The model's step size draws this one up, as far as the travel allows.
        pull = min(excess, 1) * max(math.log(model.step_size / self.step_size), 0)
        pull /= max(math.log(n / self.changed_at), 1)  # it closes the gap at most
        self.step_size *= (n / self.changed_at) ** (rate + pull)
        self.changed_at = n
