"""The batch size for each step, and batches too large for memory."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from .. import _checks
from .._checks import StateDict, check_header, header
from .._optim.clipper import find_clipping, unwrap
from .._torch_compat import once_a_step
from ..schedules import PerStage, Schedule


class _Position(NamedTuple):
    steps: int
    stage: int
    stage_steps: int


class BatchSizeScheduler:
    """Says how many samples the optimizer's coming step should get.

    It follows the steps that the optimizer applies, so a skipped step is tried again at the same
    size. There is nothing to call. Reading `batch_size` is a host sync on a GPU.

    Args:
        optimizer: Any optimizer.
        schedule: A function from the number of steps so far to a batch size, such as those in
            `clipopt.schedules`. One made by ``per_stage`` starts again at each restart.

    Example:
        >>> import torch, clipopt
        >>> x = torch.zeros(1)
        >>> optimizer = clipopt.ClippedSGD([x])
        >>> scheduler = BatchSizeScheduler(optimizer, lambda step: 8 * (step + 1))
        >>> x.grad = torch.randn(scheduler.batch_size).mean(0, keepdim=True)
        >>> optimizer.step()
        >>> scheduler.batch_size
        16
    """

    def __init__(self, optimizer: Optimizer, schedule: Schedule) -> None:
        _checks.require(callable(schedule), "schedule", schedule, "a function from step to size")
        self.schedule = schedule
        self._clipping = find_clipping(optimizer)
        self._calls = 0  # counted only for optimizers that have no stats
        self._loaded: _Position | None = None
        self._inner = unwrap(optimizer)
        self._handle = self._inner.register_step_post_hook(once_a_step(self._after_step))
        self._inner._clipopt_batch_sizes = self

    @staticmethod
    def of(optimizer: Optimizer) -> "BatchSizeScheduler | None":
        """Return the scheduler that was last attached to an optimizer, if any."""
        return getattr(unwrap(optimizer), "_clipopt_batch_sizes", None)

    @property
    def batch_size(self) -> int:
        """``m_k`` for the coming step."""
        steps, stage, stage_steps = self._position()
        if isinstance(self.schedule, PerStage) and (stage or self.schedule.restart_every is None):
            return self.schedule.in_stage(stage, stage_steps)
        return checked_size(self.schedule, steps)

    def micro_batches(self, limit: int) -> list[tuple[int, float]]:
        """Split the coming batch into sizes of at most ``limit``, each with its share of the mean.

        Multiply each part's mean loss by its share before ``backward()``, and step once.
        """
        total = self.batch_size
        return [(size, size / total) for size in _even_parts(total, limit)]

    def state_dict(self) -> StateDict:
        """Return the position in the schedule. The schedule itself is not saved."""
        return {**header("BatchSizeScheduler"), **self._position()._asdict()}

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Go to the saved position. Load the optimizer as well, before or after this."""
        check_header(state_dict, "BatchSizeScheduler", _Position._fields)
        counts = (_checks.integer(name, state_dict[name], least=0) for name in _Position._fields)
        self._loaded = _Position(*counts)
        self._calls = self._loaded.steps

    def remove(self) -> None:
        """Take the hook off the optimizer."""
        self._handle.remove()
        if self.of(self._inner) is self:
            del self._inner._clipopt_batch_sizes

    def _position(self) -> _Position:
        if self._clipping is None:
            return _Position(self._calls, 0, self._calls)
        if self._loaded is not None:
            return self._loaded
        stats = self._clipping.stats
        return _Position(stats.steps, stats.stage, stats.stage_steps)

    def _after_step(self, *_: object) -> None:
        self._calls += 1
        loaded, self._loaded = self._loaded, None
        if loaded and self._clipping and not 0 <= self._position().steps - loaded.steps <= 1:
            warnings.warn(
                f"the batch sizes were loaded at step {loaded.steps} but the optimizer was not; "
                "they follow the optimizer",
                RuntimeWarning,
                stacklevel=2,
            )


def checked_size(schedule: Schedule, step: int) -> int:
    """Return a schedule's size at a step, or say what is wrong with it."""
    return _checks.integer(f"schedule({step})", schedule(step))


def accumulate_gradients(
    mean_loss: Callable[..., Tensor],
    batch: Tensor | Sequence[Tensor],
    limit: int,
    *,
    backward: Callable[[Tensor], object] = Tensor.backward,
) -> Tensor:
    """Add the gradient of a batch's mean loss to ``.grad``, ``limit`` samples at a time.

    Args:
        mean_loss: Takes a slice of each tensor of the batch, and returns its mean loss.
        batch: One tensor, or several with the same first dimension.
        limit: The most samples that fit in memory.
        backward: Replaces ``loss.backward()``, for a ``GradScaler`` or accelerate.

    Returns:
        The mean loss of the whole batch.

    Example:
        >>> x = torch.ones((), requires_grad=True)
        >>> _ = accumulate_gradients(lambda part: (x * part).mean(), torch.arange(5.0), limit=2)
        >>> x.grad
        tensor(2.)
    """
    tensors = [batch] if isinstance(batch, Tensor) else list(batch)
    lengths = [len(tensor) for tensor in tensors]
    valid = len(set(lengths)) == 1 and lengths[0] > 0
    _checks.require(valid, "the batch's lengths", lengths, "equal and above 0")
    sizes, losses = _even_parts(lengths[0], limit), []
    for parts in zip(*(tensor.split(sizes) for tensor in tensors), strict=True):
        loss = mean_loss(*parts) * (len(parts[0]) / lengths[0])
        backward(loss)
        losses.append(loss.detach())
    return torch.stack(losses).sum()


def _even_parts(total: int, limit: int) -> list[int]:
    # Even, because a last part of one sample would break BatchNorm.
    count = -(-total // _checks.integer("limit", limit))
    size, larger = divmod(total, count)
    return [size + 1] * larger + [size] * (count - larger)
