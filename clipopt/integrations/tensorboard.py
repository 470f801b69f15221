"""Watching the gradient's tails in TensorBoard."""

from __future__ import annotations

import atexit
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import torch.distributed as dist
from torch import nn
from torch.distributed import ProcessGroup
from torch.optim import Optimizer

from .. import BatchSizeScheduler, GradientClipper, _checks, find_clipping
from .._optim.clipper_groups import holder_of
from ._charts import Charts
from ._recorder import Interval, Recorder, merged

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

__all__ = ["TensorBoardMonitor"]


class TensorBoardMonitor:
    """Logs the clipping of an optimizer, from hooks; the training loop does not change.

    Steps are kept on the device and written every ``interval`` steps, and whenever the writer is
    flushed or closed. The step axis is the optimizer's own count, so it goes on after a resume.
    Only rank 0 writes. docs/monitoring.md lists the tags.

    Args:
        optimizer: One of clipopt's, a `GradientClipper`, or an optimizer that has one.
        writer: A ``SummaryWriter``. It may be ``None`` on ranks other than 0.
        interval: Steps between writes. Each write is a host sync on a GPU.
        prefix: Of every tag.
        batch_size: A number or a schedule. An attached `BatchSizeScheduler` is found by itself.
        model: It names the tensors, in spikes and in a heat map of the layers. Their norms cost
            a pass over the gradients, except on a CPU where each has its own threshold. It
            defaults to the model that the optimizer was given.
        process_group: Ranks whose tensors and labels to merge. Each must have a monitor with the
            same ``interval``, since they make a collective at the end of each.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        writer: SummaryWriter,
        *,
        interval: int = 50,
        prefix: str = "clipopt",
        batch_size: int | Callable[[int], int] | None = None,
        model: nn.Module | None = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        clipping = find_clipping(optimizer)
        if clipping is None:
            raise TypeError(
                "the monitor needs a clipopt optimizer, or a GradientClipper, got "
                f"{type(optimizer).__name__}; with a Trainer, pass trainer.create_optimizer()"
            )
        if model is None and clipping._run.link is not None:
            model = clipping._run.link.model
        self._clipping, self._writer, self._prefix = clipping, writer, prefix
        self._interval, self._steps_seen = _checks.integer("interval", interval), 0
        self._batch_size, self._process_group = batch_size, process_group
        self._size_at(0)  # a bad schedule should fail here, not inside a step
        modes = {holder_of(group, "clip_mode")["clip_mode"] for group in clipping.param_groups}
        if model is not None and isinstance(clipping, GradientClipper) and "value" in modes:
            raise ValueError(
                'with a GradientClipper, model= cannot be used with clip_mode="value", which has '
                "clamped the gradients by the time that the monitor sees them"
            )
        self._recorder, self._charts = Recorder(clipping, model), Charts(writer, prefix)
        self._has_failed = False
        self._undo: list[Callable[[], object]] = []
        self._on_writer: list[Callable[[], object]] = []  # these undo `_attach_to_writer`
        self._writes = not (dist.is_available() and dist.is_initialized() and dist.get_rank() > 0)
        if self._writes:
            _checks.require(hasattr(writer, "add_scalar"), "writer", writer, "a SummaryWriter")
            self._attach_to_writer()
            names = "grad_norm", "grad_norm_max", "clip_level"
            chart = ["Multiline", [f"{re.escape(prefix)}/{name}" for name in names]]
            writer.add_custom_scalars({prefix: {"norm and clip level": chart}})
        if self._writes or process_group is not None:
            self._attach_to_optimizer()

    def __enter__(self) -> TensorBoardMonitor:
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()

    def label(self, label: object) -> None:
        """Attach a label, such as the batch's index, to the coming step. A spike shows it.

        Call it once for each batch that the step accumulates. A tensor is not read until a write.
        """
        if self._writes or self._process_group is not None:
            self._recorder.label(label)

    def flush(self) -> None:
        """Hand this rank's steps that are still on the device to the writer."""
        self._write([self._read()])

    def remove(self) -> None:
        """Write what is left, and detach from the optimizer and the writer."""
        self._leave_writer()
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

    def _attach_to_optimizer(self) -> None:
        handles = [
            self._clipping.register_step_post_hook(self._after_step),
            self._clipping.register_load_state_dict_pre_hook(lambda *_: self.flush()),
            self._clipping.register_load_state_dict_post_hook(lambda *_: self._recorder.begin()),
        ]
        self._undo += [handle.remove for handle in handles]

    def _attach_to_writer(self) -> None:
        for name, before in ("flush", self.flush), ("close", self._leave_writer):
            setattr(self._writer, name, partial(_call_after, getattr(self._writer, name), before))
            self._on_writer.append(partial(self._unwrap_writer, name, getattr(self._writer, name)))
        atexit.register(self._at_exit)
        self._on_writer.append(partial(atexit.unregister, self._at_exit))

    def _leave_writer(self) -> None:
        """Write what is left. Neither the writer nor ``atexit`` then keeps the optimizer alive."""
        self._finish()
        while self._on_writer:
            self._on_writer.pop()()

    def _unwrap_writer(self, name: str, wrapper: object) -> None:
        # If another monitor has wrapped ours since, ours stays in the chain, and does nothing.
        if getattr(self._writer, name) is wrapper:
            setattr(self._writer, name, wrapper.args[0])

    def _at_exit(self) -> None:
        if self._recorder.pending or self._charts.has_undrawn:
            self._finish()
            self._writer.flush()

    def _after_step(self, *_: object) -> None:
        if self._writes and not self._on_writer:  # a SummaryWriter goes on after it is closed
            self._attach_to_writer()
        with self._warning_of_errors():
            self._recorder.record()
        self._steps_seen += 1
        if self._process_group is None:
            if len(self._recorder.pending) >= self._interval:
                self.flush()
        elif self._steps_seen % self._interval == 0:
            of_ranks: list[Any] = [None] * dist.get_world_size(self._process_group)
            dist.all_gather_object(of_ranks, self._read(), self._process_group)
            self._write(of_ranks)

    def _read(self) -> Interval | None:
        with self._warning_of_errors():
            return self._recorder.read()
        return None

    def _write(self, of_ranks: list[Interval | None]) -> None:
        if self._writes and of_ranks[0] is not None:
            with self._warning_of_errors():
                interval = merged(of_ranks)
                self._charts.write(interval, self._size_at(interval.steps[-1].position))

    def _finish(self) -> None:
        self.flush()
        with self._warning_of_errors():
            self._charts.draw_layers()

    def _size_at(self, position: int) -> int | None:
        if self._batch_size is not None:
            return self._batch_size(position) if callable(self._batch_size) else self._batch_size
        scheduler = BatchSizeScheduler.of(self._clipping)
        return None if scheduler is None else scheduler.batch_size


def _call_after(method: Callable[[], object], before: Callable[[], None]) -> Any:
    before()
    return method()
