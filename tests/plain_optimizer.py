"""The optimizers as the docs describe them, in NumPy, with no code from the fast path.

It has what clipopt.reference leaves out: the preconditioner, idle tensors, edits and restarts.
"""

import math

import numpy as np
import torch

from clipopt.reference import Threshold, global_sketch


class Unit:
    """What is remembered of a clip unit: the whole model, or of one tensor."""

    def __init__(self):
        self.threshold, self.radius, self.y_norm, self.num_updates = Threshold(), 0.0, 0.0, 0

    def observe(self, tensors, first, measures, whole=None):
        self.size = sum(tensor.x.size for tensor in tensors)
        self.norm = math.sqrt(
            sum(np.sum(tensor.grad**2) for tensor in tensors if tensor.grad is not None)
        )
        grads = [torch.tensor(tensor.grad) for tensor in tensors if tensor.grad is not None]
        share = 1.0 if whole is None else self.norm / whole.norm
        sketch = global_sketch(grads or [torch.zeros(1)])
        self.level = self.threshold.observe(self.norm, sketch, first, share)
        self.num_updates += self.norm > 0
        if measures:
            y, origin, moment = (
                np.concatenate([getattr(tensor, name).ravel() for tensor in tensors])
                for name in ("y", "origin", "moment")
            )
            distance = math.sqrt(self.size * np.average((y - origin) ** 2, weights=moment**0.5))
            self.y_norm = np.linalg.norm(y)
            self.radius = max(self.radius or 0.002 * (1 + self.y_norm), distance)


class Weights:
    """One parameter. `edit` is None, or how `x` has come to differ from `written`."""

    def __init__(self, x):
        self.x, self.grad, self.started, self.joined_at = np.array(x, float), None, False, None
        self.absent, self.frozen, self.missed, self.unit = 0, False, 0, Unit()
        self.restart(self.x)

    def restart(self, point):
        self.x, self.y, self.z, self.origin, self.written = (point.copy() for _ in range(5))
        self.velocity, self.edit, self.share_of_x = np.zeros_like(point), None, None
        self.averaged_from = 0


class PlainOptimizer:
    def __init__(self, method, starts, lr, clip="auto", **options):
        self.sstm, self.lr, self.clip = method == "sstm", lr, clip
        self.option = options.get
        self.averages = self.sstm or options.get("average", False)
        self.tensors = [Weights(start) for start in starts]
        self.unit, self.steps, self.k, self.stage = Unit(), 0, 0, 0

    def averaged(self, track):
        if not (self.averages and track.started) or self.is_settled(track):
            return track.x
        if track.edit and any(other.edit == "jump" and other.started for other in self.tensors):
            return np.where(track.x != track.written, track.x, track.y)
        return self.corrected(track)[0] if track.edit else track.y

    def is_long_absent(self, track):
        return track.absent >= 50 and (track.frozen or track.absent > self.steps / 2)

    def is_settled(self, track):
        return track.absent and (track.frozen or self.is_long_absent(track))

    def corrected(self, track):
        """y and z, had the last step ended at the edited x."""
        if not self.sstm:
            return track.y, track.z
        w, s = track.share_of_x
        z_change = (track.x - track.written) / (w + s * (1 - w))
        return track.y + w * z_change, track.z + z_change

    def restart(self, by_hand=True):
        points = [self.averaged(tensor) for tensor in self.tensors]
        for track, point in zip(self.tensors, points, strict=True):
            track.restart(point if by_hand or not track.edit else track.x)
            track.unit = Unit()
            track.joined_at = None if by_hand or track.joined_at is None else 0
        self.unit, self.k, self.stage = Unit(), 0, self.stage + 1

    def begin_averages_again(self):
        """The step after eval mode does this, if other weights have been loaded since."""
        edited = [track for track in self.tensors if track.started and track.edit]
        if self.averages and self.clip == "auto" and any(t.edit == "jump" for t in edited):
            for track in edited:
                track.origin = track.origin + track.x - track.y
                track.y, track.z, track.written = (track.x.copy() for _ in range(3))
                track.edit, track.averaged_from = None, self.k - (track.joined_at or 0)

    def step(self, grads, frozen=()):
        active = [
            tensor for tensor, grad in zip(self.tensors, grads, strict=True) if grad is not None
        ]
        for track, grad in zip(self.tensors, grads, strict=True):
            track.grad = grad
        for track in active:
            self.admit(track)
        if not active or not all(np.isfinite(track.grad).all() for track in active):
            return
        if any(map(self.is_long_absent, active)):
            self.unit.threshold.count = 0
        counted = [tensor for tensor in self.tensors if tensor.started]
        first = math.inf if self.sstm else 0.1 / self.lr
        self.unit.observe(counted, first, self.measures(self.k))
        for index, track in enumerate(self.tensors):
            k = self.k - (track.joined_at or 0)
            is_own = self.option("clip_mode") == "tensor" or track.joined_at is not None
            if is_own and track.started:
                measures = self.measures(self.k) or (k < 128 and self.measures(k))
                track.unit.observe([track], first, measures, self.unit)
            if track.grad is None:
                track.absent, track.frozen = track.absent + 1, index in frozen
                track.missed += track.started
            else:
                self.adopt_edit(track)
                (self.move_sstm if self.sstm else self.move_sgd)(
                    track, track.unit if is_own else self.unit, k
                )
                track.absent, track.missed, track.written = 0, 0, track.x.copy()
        self.steps, self.k = self.steps + 1, self.k + 1
        is_last_stage = self.stage + 1 >= (self.option("stages") or math.inf)
        if self.k == self.option("restart_every") and not is_last_stage:
            self.restart(by_hand=False)

    def admit(self, track):
        is_new, track.started = not track.started, True
        if is_new:
            numel = sum(other.x.size for other in self.tensors)
            track.moment = np.full_like(track.x, 1 / numel)
            track.restart(track.x)
        if self.is_long_absent(track) or (is_new and self.steps >= 50):
            track.unit = Unit()
            if self.averages:
                track.restart(track.x)
                track.joined_at, track.missed = self.k, 0

    def measures(self, k):
        return self.sstm and k % (4 if k < 128 else 16) == 0

    def adopt_edit(self, track):
        if track.edit == "jump":
            track.origin = track.origin + track.x - track.written
            track.y, track.z = track.x.copy(), track.x.copy()
        elif track.edit:
            track.y, track.z = self.corrected(track)
        track.edit = None

    def clipping(self, track, step_size=1.0):
        """The threshold, and the factor that it gives this tensor's gradient."""
        unit = track.unit if self.option("clip_mode") == "tensor" else self.unit
        level = unit.level
        if self.clip != "auto":
            decay = self.option("clip_decay", 2**-0.5) if self.option("restart_every") else 1
            last = (self.option("stages") or math.inf) - 1
            level = self.clip * max(decay ** min(self.stage, last), 2**-10) / step_size
        return level, min(1, level / unit.norm) if unit.norm else 1

    def move_sgd(self, track, unit, k):
        direction = self.clipping(track)[1] * track.grad + self.option("weight_decay", 0) * track.x
        momentum = self.option("momentum", 0)
        track.velocity = momentum * track.velocity + direction
        k -= track.averaged_from
        track.y = track.y + (min(track.missed, k) + 1) / (k + 1) * (track.x - track.y)
        nesterov = direction + momentum * track.velocity
        track.x = track.x - self.lr * (nesterov if self.option("nesterov") else track.velocity)

    def move_sstm(self, track, unit, k):
        decay, alpha = self.option("weight_decay", 0), self.lr * (k + 2) / 2
        level, factor = self.clipping(track, alpha)
        direction = factor * (track.grad + decay * track.x)
        usual = unit.threshold.typical
        typical = (max(usual, unit.norm / 3) + decay * unit.y_norm) * min(1, level / unit.norm)
        window = k - track.averaged_from
        lookahead = 2 * (window + 3) / ((window + 2) * (window + 5))
        if self.clip == "auto":
            usual = unit.threshold.usual
            norm, is_run = min(unit.norm, level), unit.threshold.outlier_run > 2
            typical = max(unit.threshold.divisor(norm), norm * is_run) + decay * unit.y_norm
            num_updates = k + 1 if decay else max(unit.num_updates, 1)
            alpha, lookahead = (
                min(alpha, 3 * unit.radius / num_updates**0.6 / typical),
                max(lookahead, 0.2),
            )
        if self.option("precondition"):
            count = unit.threshold.count
            if count > 1:
                limit = (3 if unit.norm > 10 * usual else 100) * typical * track.moment**0.5
                direction = np.clip(direction, -limit, limit)
            track.moment = ((count - 1) * track.moment + (direction / typical) ** 2 + 1e-16) / count
            direction = direction / np.sqrt(unit.size * track.moment)
        # The α of this step and of those missed, over the sum of all so far.
        alphas = np.arange(window + 1) + 2.0
        weight = alphas[-min(track.missed, window) - 1 :].sum() / alphas.sum()
        track.z = track.z - alpha * direction
        track.y = track.y + weight * (track.z - track.y)
        track.x = track.y + lookahead * (track.z - track.y)
        track.share_of_x = alphas[-1] / alphas.sum(), lookahead


def plain_twin(make, starts):
    """The plain optimizer with a `Maker`'s options."""
    is_sstm, options = "SSTM" in make.cls.__name__, dict(make.options)
    if make.cls.__name__ == "RestartedClippedSGD":
        options["average"] = True
    options.setdefault("lr", 1.0 if is_sstm else 1e-3)
    return PlainOptimizer("sstm" if is_sstm else "sgd", starts, **options)
