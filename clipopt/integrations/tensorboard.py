"""Watching the gradient's tails in TensorBoard."""

import atexit
import math
import re
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import Optimizer

from .. import BatchSizeScheduler, GradientClipper, Stats, _checks, find_clipping
from .._optim.clipper_groups import holder_of
from .._tails import hill_estimate
from ._spikes import Spike, SpikeFinder, describe, severity

__all__ = ["TensorBoardMonitor"]

TAIL_WINDOW = 2000
HISTOGRAM_BINS = 30
HISTOGRAM_MARGIN = 1e-3


class _Step(NamedTuple):
    stats: Stats
    lrs: list[Any]
    spike: Spike | None


class TensorBoardMonitor:
    """Logs the clipping of an optimizer, from hooks; the training loop does not change.

    Steps are kept on the device and written every ``interval`` steps, and whenever the writer is
    flushed or closed. The step axis is the optimizer's own count, so it goes on after a resume.
    Ranks other than 0 do nothing. docs/monitoring.md lists the tags.

    Args:
        optimizer: One of clipopt's, a `GradientClipper`, or an optimizer that has one.
        writer: A ``SummaryWriter``. It may be ``None`` on ranks other than 0.
        interval: Steps between writes. Each write waits for a GPU.
        prefix: Of every tag.
        batch_size: A number or a schedule. An attached `BatchSizeScheduler` is found by itself.
        model: If given, the tensors behind each interval's worst spike are logged by name. On a
            GPU this costs a pass over the gradients at every step.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        writer: Any,
        *,
        interval: int = 50,
        prefix: str = "clipopt",
        batch_size: int | Callable[[int], int] | None = None,
        model: nn.Module | None = None,
    ) -> None:
        clipping = find_clipping(optimizer)
        if clipping is None:
            raise TypeError("the monitor needs a clipopt optimizer, or a GradientClipper")
        self._clipping, self._writer, self._prefix = clipping, writer, prefix
        self._interval = _checks.integer("interval", interval)
        self._batch_size = batch_size
        self._size_at(0)  # a bad schedule should fail here, not inside a step
        modes = {holder_of(group, "clip_mode")["clip_mode"] for group in clipping.param_groups}
        if model is not None and isinstance(clipping, GradientClipper) and modes != {"global"}:
            raise ValueError(
                'with a GradientClipper, model= needs clip_mode="global": the other modes have '
                "changed the tensors' shares by the time that the monitor sees them"
            )
        self._spikes = None if model is None else SpikeFinder(model)
        self._pending: list[_Step] = []
        self._has_failed = False
        self._recent_norms: deque[float] = deque(maxlen=TAIL_WINDOW)
        self._before = clipping.stats_nowait  # the totals before the pending steps
        self._undo: list[Callable[[], Any]] = []
        if not (dist.is_available() and dist.is_initialized() and dist.get_rank() > 0):
            _checks.require(hasattr(writer, "add_scalar"), "writer", writer, "a SummaryWriter")
            self._attach()

    def __enter__(self) -> "TensorBoardMonitor":
        return self

    def __exit__(self, *_: Any) -> None:
        self.remove()

    def flush(self) -> None:
        """Hand the steps that are still on the device to the writer."""
        if self._pending:
            with self._warning_of_errors():
                self._write_pending()

    def remove(self) -> None:
        """Write what is left, and detach from the optimizer and the writer."""
        self.flush()
        while self._undo:
            self._undo.pop()()

    @contextmanager
    def _warning_of_errors(self) -> Iterator[None]:
        """A full disk or a closed writer must not stop the training."""
        try:
            yield
        except Exception as error:
            if not self._has_failed:
                self._has_failed = True
                message = f"TensorBoardMonitor could not log some steps, and goes on: {error!r}"
                warnings.warn(message, RuntimeWarning, stacklevel=3)

    def _write_pending(self) -> None:
        pending, self._pending = self._pending, []
        before, self._before = self._before, pending[-1].stats
        if self._spikes is not None:
            self._spikes.new_interval()
        read = _on_host([before, *(step.stats for step in pending)])
        # A step with lr=0, or with no gradients, is not counted and has nothing new to say.
        steps = [
            step._replace(stats=stats)
            for step, earlier, stats in zip(pending, read, read[1:], strict=False)
            if _position(stats) > _position(earlier)
        ]
        if steps:
            self._write(steps)

    def _attach(self) -> None:
        handles = [
            self._clipping.register_step_post_hook(self._after_step),
            self._clipping.register_load_state_dict_pre_hook(lambda *_: self.flush()),
            self._clipping.register_load_state_dict_post_hook(self._after_load),
        ]
        self._undo += [handle.remove for handle in handles]
        for name in ("flush", "close"):
            setattr(self._writer, name, partial(self._flush_then, getattr(self._writer, name)))
            self._undo.append(partial(self._unwrap_writer, name, getattr(self._writer, name)))
        atexit.register(self._at_exit)
        self._undo.append(partial(atexit.unregister, self._at_exit))
        tags = [
            f"{re.escape(self._prefix)}/{name}"
            for name in ("grad_norm", "grad_norm_max", "clip_level")
        ]
        self._writer.add_custom_scalars(
            {self._prefix: {"norm and clip level": ["Multiline", tags]}}
        )

    def _flush_then(self, method: Callable[[], Any]) -> Any:
        self.flush()
        return method()

    def _unwrap_writer(self, name: str, wrapper: Any) -> None:
        # If another monitor has wrapped ours since, ours stays in the chain, and does nothing.
        if getattr(self._writer, name) is wrapper:
            setattr(self._writer, name, wrapper.args[0])

    def _at_exit(self) -> None:
        if self._pending:
            self._writer.flush()

    def _after_load(self, *_: Any) -> None:
        self._before = self._clipping.stats_nowait

    def _after_step(self, *_: Any) -> None:
        stats = self._clipping.stats_nowait
        rates = [group["lr"] for group in self._clipping.param_groups]
        lrs = [lr.clone() if isinstance(lr, Tensor) else lr for lr in rates]
        spike = None
        if self._spikes is not None:
            with self._warning_of_errors():
                spike = self._spikes.look(stats)
        self._pending.append(_Step(stats, lrs, spike))
        if len(self._pending) >= self._interval:
            self.flush()

    def _write(self, steps: list[_Step]) -> None:
        last, at = steps[-1], _position(steps[-1].stats)
        applied = [step.stats for step in steps if not math.isnan(step.stats.grad_norm)]
        norms = [min(stats.grad_norm, torch.finfo().max) for stats in applied]
        self._recent_norms.extend(norms)
        scalars = {
            "grad_norm": median(norms) if norms else None,
            "grad_norm_max": max(norms, default=None),
            "clip_level": last.stats.clip_level,
            "clipped_share": sum(stats.clipped for stats in applied) / max(len(applied), 1),
            "effective_lr": last.stats.effective_lr or None,
            "momentum": last.stats.momentum if last.stats.effective_lr else None,
            "clip_widening": last.stats.clip_widening,
            "skipped_steps": last.stats.skipped_steps,
            "stage": last.stats.stage,
            "batch_size": self._size_at(at),
            "tail_index": hill_estimate(torch.tensor(list(self._recent_norms), device="cpu"))[0],
            **{f"lr/group_{i}" if i else "lr": float(lr) for i, lr in enumerate(last.lrs)},
        }
        for name, value in scalars.items():
            if value is not None and math.isfinite(value):
                self._writer.add_scalar(f"{self._prefix}/{name}", value, at)
        if logs := [math.log10(norm) for norm in norms if norm > 0]:
            # NumPy cannot cut a range of a few roundings into bins, so give it their edges.
            low, high = min(logs) - HISTOGRAM_MARGIN, max(logs) + HISTOGRAM_MARGIN
            edges = [low + (high - low) * it / HISTOGRAM_BINS for it in range(HISTOGRAM_BINS + 1)]
            values = torch.tensor(logs, dtype=torch.float64, device="cpu")
            self._writer.add_histogram(f"{self._prefix}/log10_grad_norm", values, at, bins=edges)
        self._write_spike(steps)

    def _size_at(self, position: int) -> int | None:
        if self._batch_size is not None:
            return self._batch_size(position) if callable(self._batch_size) else self._batch_size
        scheduler = BatchSizeScheduler.of(self._clipping)
        return None if scheduler is None else scheduler.batch_size

    def _write_spike(self, steps: list[_Step]) -> None:
        suspects = [
            step for step in steps if step.stats.clipped or math.isnan(step.stats.grad_norm)
        ]
        worst = max(suspects, key=lambda step: severity(step.stats.grad_norm), default=None)
        if worst is not None and worst.spike is not None:
            text = f"gradient norm {worst.stats.grad_norm:.3g}\n\n{describe(worst.spike)}"
            self._writer.add_text(f"{self._prefix}/spike", text, _position(worst.stats))


def _position(stats: Stats) -> int:
    return stats.steps + stats.skipped_steps


def _on_host(snapshots: list[Stats]) -> list[Stats]:
    """Read the snapshots with one copy from the device for each field."""
    fields = []
    for values in zip(*(vars(stats).values() for stats in snapshots), strict=True):
        tensors = [value for value in values if isinstance(value, Tensor)]
        read = iter(torch.stack([it.to(tensors[-1]) for it in tensors]).tolist() if tensors else ())
        fields.append([next(read) if isinstance(value, Tensor) else value for value in values])
    return [Stats(*values) for values in zip(*fields, strict=True)]
