"""Schedulers of the clipping threshold."""

from collections.abc import Callable, Sequence
from typing import Any

from torch.optim import Optimizer

from .. import _checks
from .._checks import StateDict, check_header, header
from .._engine.options import is_fixed
from .._optim.clipper import find_clipping
from .._optim.clipper_groups import holder_of

LOWEST_THRESHOLD = 1e-30  # a threshold must stay above 0, in float32 too


class ClipScheduler:
    """Changes each group's numeric ``clip``, as torch's schedulers change ``lr``.

    Call `step` after ``optimizer.step()``, or once an epoch. Groups whose ``clip`` is ``"auto"`` or
    ``None`` are left alone. A restarted optimizer multiplies the threshold by its stage's decay.

    Args:
        optimizer: One of clipopt's, or one with a `GradientClipper`.
        follow_steps: Advance after each step that the optimizer applies, with no call to `step`.
            Steps skipped here or by a ``GradScaler`` then do not count. It costs a host sync.
    """

    def __init__(self, optimizer: Optimizer, *, follow_steps: bool = False) -> None:
        clipping = find_clipping(optimizer)
        if clipping is None:
            raise TypeError("a clip scheduler needs a clipopt optimizer, or a GradientClipper")
        self.optimizer = clipping
        self.last_epoch = 0
        self.base_clips = self.get_last_clip()
        if not any(map(is_fixed, self.base_clips)):
            raise ValueError(f"clip must be a number to be scheduled, got {self.base_clips[0]!r}")
        self._follows_steps = follow_steps
        if follow_steps:
            self._note_steps()
            clipping.register_load_state_dict_post_hook(self._note_steps)
            clipping.register_step_post_hook(self._after_step)

    def next_clip(self, index: int, current: float) -> float:
        """Return group ``index``'s threshold at ``last_epoch``. Subclasses define this."""
        raise NotImplementedError

    def step(self) -> None:
        """Move on by one step or epoch."""
        if self._follows_steps:
            raise RuntimeError("with follow_steps=True the scheduler steps by itself")
        self._advance()

    def get_last_clip(self) -> list[Any]:
        """Return each group's threshold."""
        levels = [holder["clip"] for holder in self._holders()]
        return [float(level) if is_fixed(level) else level for level in levels]

    def state_dict(self) -> StateDict:
        """Return the position and the thresholds. Functions are not saved."""
        return {
            **header(type(self).__name__),
            "last_epoch": self.last_epoch,
            "base_clips": list(self.base_clips),
            "clips": self.get_last_clip(),
        }

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Go to the saved position, and set the saved thresholds."""
        check_header(state_dict, type(self).__name__, ("last_epoch", "base_clips", "clips"))
        groups, clips = self._holders(), state_dict["clips"]
        _checks.require(len(clips) == len(groups), "clips", clips, f"{len(groups)} thresholds")
        self.last_epoch = _checks.integer("last_epoch", state_dict["last_epoch"], least=0)
        self.base_clips = list(state_dict["base_clips"])
        for group, level in zip(groups, clips, strict=True):
            group["clip"] = level

    def _holders(self) -> list[dict[str, Any]]:
        return [holder_of(group, "clip") for group in self.optimizer.param_groups]

    def _advance(self, by: int = 1) -> None:
        current = self.get_last_clip()
        self.base_clips += current[len(self.base_clips) :]
        self.last_epoch += by
        try:
            levels = {i: self.next_clip(i, now) for i, now in enumerate(current) if is_fixed(now)}
        except Exception:
            self.last_epoch -= by
            raise
        for index, level in levels.items():
            self._holders()[index]["clip"] = max(level, LOWEST_THRESHOLD)

    def _note_steps(self, *_: object) -> None:
        self._steps_seen = self.optimizer.stats.steps

    def _after_step(self, *_: object) -> None:
        if self.optimizer.stats.steps != self._steps_seen:
            self._note_steps()
            self._advance()


class StepClip(ClipScheduler):
    """Multiplies the threshold by ``gamma`` every ``step_size`` steps: the paper's d-clipped-SGD.

    Example:
        >>> import torch, clipopt
        >>> scheduler = StepClip(clipopt.ClippedSGD([torch.zeros(1)], clip=8.0), 2, gamma=0.5)
        >>> for _ in range(5):
        ...     scheduler.step()
        >>> scheduler.get_last_clip()
        [2.0]
    """

    def __init__(
        self,
        optimizer: Optimizer,
        step_size: int,
        gamma: float = 0.1,
        *,
        follow_steps: bool = False,
    ) -> None:
        self.step_size = _checks.integer("step_size", step_size)
        self.gamma = _checks.positive("gamma", gamma)
        super().__init__(optimizer, follow_steps=follow_steps)

    def next_clip(self, index: int, current: float) -> float:
        """Return the threshold, decayed if a period has just ended."""
        return current if self.last_epoch % self.step_size else current * self.gamma


class ExponentialClip(StepClip):
    """Multiplies the threshold by ``gamma`` at every step."""

    def __init__(self, optimizer: Optimizer, gamma: float, *, follow_steps: bool = False) -> None:
        super().__init__(optimizer, 1, gamma, follow_steps=follow_steps)


class LambdaClip(ClipScheduler):
    """Sets the threshold to its first value times ``clip_lambda(step)``.

    ``clip_lambda`` is one function, or a list with one for each group.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        clip_lambda: Callable[[int], float] | Sequence[Callable[[int], float]],
        *,
        follow_steps: bool = False,
    ) -> None:
        groups = len(optimizer.param_groups)
        functions = clip_lambda if isinstance(clip_lambda, Sequence) else [clip_lambda] * groups
        valid = len(functions) == groups and all(map(callable, functions))
        _checks.require(valid, "clip_lambda", clip_lambda, f"a function, or a list of {groups}")
        self.clip_lambdas = list(functions)
        for index in range(groups):
            self._ratio(index, 0)
        super().__init__(optimizer, follow_steps=follow_steps)
        self._advance(by=0)

    def next_clip(self, index: int, current: float) -> float:
        """Return the first threshold, scaled. A group added later uses the last function."""
        if not is_fixed(self.base_clips[index]):
            self.base_clips[index] = current
        return self.base_clips[index] * self._ratio(index, self.last_epoch)

    def _ratio(self, index: int, step: int) -> float:
        function = self.clip_lambdas[min(index, len(self.clip_lambdas) - 1)]
        return _checks.positive(f"clip_lambda({step})", function(step))
