"""The "triton" backend: fused kernels for CUDA and ROCm. Triton is imported at its first step.

`source` writes a trace out as the kernel that decides. A step then only launches, in `launcher`.
"""

import importlib.util
import os
from functools import cache
from typing import TYPE_CHECKING

import torch

from ..backend import Decision, Gradients, Job, Measurement, Unsupported
from ..host import CAPTURED_TOO_SOON, is_capturing
from ..pointer_table import checked_addresses, note_writes
from ..table import Tables
from ..tracing import Lanes, Trace
from .chunks import Chunks

if TYPE_CHECKING:
    from .launcher import Launcher

KERNELS = ("scale", "sgd", "sstm")
DTYPES = (torch.float32, torch.bfloat16, torch.float16)


def check(job: Job) -> None:
    """Raise `Unsupported` unless there are kernels for this rule and device."""
    if job.example.device.type != device_type():
        raise Unsupported(f"Triton runs on {device_type()} tensors, not on {job.example.device}")
    if not _is_installed():
        raise Unsupported("Triton is not installed")
    if job.rule.kernel not in KERNELS:
        raise Unsupported(f"it has no kernel for the rule {type(job.rule).__name__}")


class TritonBackend:
    """Nothing is compiled or launched before `measure`."""

    name = "triton"

    def __init__(self, job: Job, trace: Trace) -> None:
        self._job, self._trace, self._home = job, trace, job.example.device
        self._pointers, self._grads = checked_addresses(job, DTYPES)
        self.places = {(pointers.device, pointers.dtype) for pointers in self._pointers}
        self.writes: list[object] = []

    def measure(self) -> Measurement:
        job, lanes = self._job, Lanes.of(self._job, self._trace)
        launcher = self._launcher = self._current_launcher(lanes)
        launcher.measure(job, self._addresses_of_gradients())
        return lanes.measurement(lambda: launcher.norm_rows, launcher.distance_due)

    def decide(self, measurement: Measurement) -> Decision:
        launcher = self._launcher
        launcher.decide()
        updates = launcher.chunks.lanes.updates(self._job, lambda: launcher.columns)
        return Decision(launcher.step_taken, launcher.skipped, False, updates)

    def apply(self, decision: Decision, gradients: Gradients) -> None:
        job = self._job
        for index, grads in gradients.items():
            self._grads[index] = self._pointers[index].gradients(job.buckets[index], grads)
        if gradients:
            self._launcher.replace_gradients(job, self._addresses_of_gradients())
        self.writes.append(decision)
        self._launcher.apply()
        for bucket in job.buckets:
            note_writes(bucket)

    def _addresses_of_gradients(self) -> list[int]:
        return self._launcher.chunks.by_lane([addresses for addresses, _ in self._grads])

    def _current_launcher(self, lanes: Lanes) -> "Launcher":
        """Return the last step's launcher, or a new one if its tables no longer fit."""
        from .launcher import Launcher

        job = self._job
        built_from, launcher = job.cache.get("launcher", (None, None))
        scalars = Tables.of(job, self._trace.layout, lanes.order, self.name, torch.float32)
        wanted = lanes, self._pointers, len(job.settings), scalars
        if built_from != wanted:
            if is_capturing(self._home):
                raise RuntimeError(CAPTURED_TOO_SOON)
            chunks = Chunks(lanes, job.buckets, self._pointers)
            launcher = Launcher(job, self._trace, chunks, scalars)
            job.cache["launcher"] = wanted, launcher
        return launcher


def device_type() -> str:
    """Return where the kernels run. torch calls ROCm "cuda" too; the interpreter needs the CPU."""
    return "cpu" if os.environ.get("TRITON_INTERPRET") == "1" else "cuda"


@cache
def _is_installed() -> bool:
    return importlib.util.find_spec("triton") is not None
