"""The optimizers as the docs describe them, in NumPy, with no code or constant from the library.

It covers the automatic threshold and step, the preconditioner, idle tensors, edits and restarts.
"""

import math

import numpy as np


class Threshold:
    """Three times a running mean of clipped norms: the table in docs/automatic.md."""

    def __init__(self):
        self.mean, self.count, self.clipped_run, self.small_run = 0.0, 0, 0, 0

    def next(self, norm, first, widening=1):
        if norm == 0:
            return 3 * self.mean or math.inf
        self.small_run = self.small_run + 1 if norm < self.mean / 30 else 0
        if self.count == 0 or self.small_run >= 20 or self.small_run > self.count / 2:
            self.mean, self.count, self.small_run = min(norm, first / 3), 0, 0
        elif norm > 30 * self.mean and self.clipped_run + 1 > (self.count + 1) / 2:
            self.mean = max(self.mean, min(norm, first / 3))
        self.count = min(self.count + 1, 1000)
        self.typical = self.mean
        threshold = 3 * self.mean * (widening if norm < 300 * self.mean else 1)
        self.clipped_run = self.clipped_run + 1 if norm > threshold else 0
        share = 0.5 if self.clipped_run > 100 else 1 / min(self.count, 100)
        self.mean += share * (min(norm, threshold) - self.mean)
        return threshold


class Row:
    """What is remembered of the whole model, or of one tensor."""

    def __init__(self):
        self.threshold, self.radius, self.y_norm, self.moves = Threshold(), 0.0, 0.0, 0

    def observe(self, tensors, first, measures):
        self.size = sum(it.x.size for it in tensors)
        self.norm = math.sqrt(sum(np.sum(it.grad**2) for it in tensors if it.grad is not None))
        self.level = self.threshold.next(self.norm, first)
        self.moves += self.norm > 0
        if measures:
            y, origin, moment = (
                np.concatenate([getattr(it, name).ravel() for it in tensors])
                for name in ("y", "origin", "moment")
            )
            distance = math.sqrt(self.size * np.average((y - origin) ** 2, weights=moment**0.5))
            self.y_norm = np.linalg.norm(y)
            self.radius = max(self.radius or 0.002 * (1 + self.y_norm), distance)


class Weights:
    """One parameter. `edit` is None, or how `x` has come to differ from `written`."""

    def __init__(self, x):
        self.x, self.grad, self.started, self.joined_at = np.array(x, float), None, False, None
        self.absent, self.frozen, self.missed, self.row = 0, False, 0, Row()
        self.restart(self.x)

    def restart(self, point):
        self.x, self.y, self.z, self.origin, self.written = (point.copy() for _ in range(5))
        self.velocity, self.edit, self.share_of_x = np.zeros_like(point), None, None


class PlainOptimizer:
    def __init__(self, method, starts, lr, clip="auto", **options):
        self.sstm, self.lr, self.clip = method == "sstm", lr, clip
        self.option = options.get
        self.averages = self.sstm or options.get("average", False)
        self.tensors = [Weights(start) for start in starts]
        self.row, self.steps, self.k, self.stage = Row(), 0, 0, 0

    def result(self, it):
        if not (self.averages and it.started) or self.is_settled(it):
            return it.x
        if it.edit and any(other.edit == "jump" and other.started for other in self.tensors):
            return np.where(it.x != it.written, it.x, it.y)
        return self.corrected(it)[0] if it.edit else it.y

    def is_long_absent(self, it):
        return it.absent >= 50 and (it.frozen or it.absent > self.steps / 2)

    def is_settled(self, it):
        return it.absent and (it.frozen or self.is_long_absent(it))

    def corrected(self, it):
        """y and z, had the last step ended at the edited x."""
        if not self.sstm:
            return it.y, it.z
        w, s = it.share_of_x
        z_change = (it.x - it.written) / (w + s * (1 - w))
        return it.y + w * z_change, it.z + z_change

    def restart(self, by_hand=True):
        points = [self.result(it) for it in self.tensors]
        for it, point in zip(self.tensors, points, strict=True):
            it.restart(point if by_hand or not it.edit else it.x)
            it.row = Row()
            it.joined_at = None if by_hand or it.joined_at is None else 0
        self.row, self.k, self.stage = Row(), 0, self.stage + 1

    def step(self, grads, frozen=()):
        active = [it for it, grad in zip(self.tensors, grads, strict=True) if grad is not None]
        for it, grad in zip(self.tensors, grads, strict=True):
            it.grad = grad
        for it in active:
            self.admit(it)
        if not active or not all(np.isfinite(it.grad).all() for it in active):
            return
        if any(map(self.is_long_absent, active)):
            self.row.threshold.count = 0
        counted = [it for it in self.tensors if it.started]
        first = math.inf if self.sstm else 0.1 / self.lr
        self.row.observe(counted, first, self.measures(self.k))
        for index, it in enumerate(self.tensors):
            k = self.k - (it.joined_at or 0)
            is_own = self.option("clip_mode") == "tensor" or it.joined_at is not None
            if is_own and it.started:
                it.row.observe([it], first, self.measures(self.k) or (k < 128 and self.measures(k)))
            if it.grad is None:
                it.absent, it.frozen = it.absent + 1, index in frozen
                it.missed += it.started
            else:
                self.adopt_edit(it)
                (self.move_sstm if self.sstm else self.move_sgd)(
                    it, it.row if is_own else self.row, k
                )
                it.absent, it.missed, it.written = 0, 0, it.x.copy()
        self.steps, self.k = self.steps + 1, self.k + 1
        is_last_stage = self.stage + 1 >= (self.option("stages") or math.inf)
        if self.k == self.option("restart_every") and not is_last_stage:
            self.restart(by_hand=False)

    def admit(self, it):
        is_new, it.started = not it.started, True
        if is_new:
            numel = sum(other.x.size for other in self.tensors)
            it.moment = np.full_like(it.x, 1 / numel)
            it.restart(it.x)
        if self.is_long_absent(it) or (is_new and self.steps >= 50):
            it.row = Row()
            if self.averages:
                it.restart(it.x)
                it.joined_at, it.missed = self.k, 0

    def measures(self, k):
        return self.sstm and k % (4 if k < 128 else 16) == 0

    def adopt_edit(self, it):
        if it.edit == "jump":
            it.origin = it.origin + it.x - it.written
            it.y, it.z = it.x.copy(), it.x.copy()
        elif it.edit:
            it.y, it.z = self.corrected(it)
        it.edit = None

    def clipping(self, it, step_size=1.0):
        """The threshold, and the factor that it gives this tensor's gradient."""
        row = it.row if self.option("clip_mode") == "tensor" else self.row
        level = row.level
        if self.clip != "auto":
            decay = self.option("clip_decay", 2**-0.5) if self.option("restart_every") else 1
            last = (self.option("stages") or math.inf) - 1
            level = self.clip * max(decay ** min(self.stage, last), 2**-10) / step_size
        return level, min(1, level / row.norm) if row.norm else 1

    def move_sgd(self, it, row, k):
        direction = self.clipping(it)[1] * it.grad + self.option("weight_decay", 0) * it.x
        momentum = self.option("momentum", 0)
        it.velocity = momentum * it.velocity + direction
        it.y = it.y + (min(it.missed, k) + 1) / (k + 1) * (it.x - it.y)
        nesterov = direction + momentum * it.velocity
        it.x = it.x - self.lr * (nesterov if self.option("nesterov") else it.velocity)

    def move_sstm(self, it, row, k):
        decay, alpha = self.option("weight_decay", 0), self.lr * (k + 2) / 2
        level, factor = self.clipping(it, alpha)
        direction = factor * (it.grad + decay * it.x)
        typical = max(row.threshold.mean, row.norm / 3) + decay * row.y_norm
        typical *= min(1, level / row.norm)
        lookahead = 2 * (k + 3) / ((k + 2) * (k + 5))
        if self.clip == "auto":
            moves = k + 1 if decay else max(row.moves, 1)
            alpha, lookahead = (
                min(alpha, 3 * row.radius / moves**0.6 / typical),
                max(lookahead, 0.2),
            )
        if self.option("precondition"):
            count = row.threshold.count
            if count > 1:
                limit = (
                    (3 if row.norm > 10 * row.threshold.mean else 100) * typical * it.moment**0.5
                )
                direction = np.clip(direction, -limit, limit)
            it.moment = ((count - 1) * it.moment + (direction / typical) ** 2 + 1e-16) / count
            direction = direction / np.sqrt(row.size * it.moment)
        # The α of this step and of those missed, over the sum of all so far.
        alphas = np.arange(k + 1) + 2.0
        weight = alphas[-min(it.missed, k) - 1 :].sum() / alphas.sum()
        it.z = it.z - alpha * direction
        it.y = it.y + weight * (it.z - it.y)
        it.x = it.y + lookahead * (it.z - it.y)
        it.share_of_x = alphas[-1] / alphas.sum(), lookahead


def plain_twin(make, starts):
    """The plain optimizer with a `Maker`'s options."""
    is_sstm, options = "SSTM" in make.cls.__name__, dict(make.options)
    if make.cls.__name__ == "RestartedClippedSGD":
        options["average"] = True
    options.setdefault("lr", 1.0 if is_sstm else 1e-3)
    return PlainOptimizer("sstm" if is_sstm else "sgd", starts, **options)
