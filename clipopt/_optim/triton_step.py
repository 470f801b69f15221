"""Taking a step on the Triton backend, once its kernels have proved right on this device."""

import warnings
from collections.abc import Hashable
from typing import TYPE_CHECKING

import torch

from .._backends.backend import Unsupported
from .._backends.transfer import CAPTURED_TOO_SOON, is_capturing
from .loss_scale import LossScale
from .self_check import compare_with_torch
from .step import Decision, Request, Step, refuse_unless_auto
from .triton_trace import TritonStep

if TYPE_CHECKING:
    from .._backends.triton.launcher import Program

_CHECKED: dict[Hashable, "Program"] = {}
_FAILURES: dict[torch.device, str] = {}


def is_wanted(request: Request) -> bool:
    """Say whether to try this backend first."""
    name = request.backend_name
    return name == "triton" or (name != "torch" and request.example.is_cuda)


def take(request: Request, loss_scale: LossScale | None = None) -> tuple[Step, Decision] | None:
    """Take the step, or change nothing and return ``None`` if the torch backend has to."""
    try:
        if request.example.device in _FAILURES:
            raise Unsupported(_FAILURES[request.example.device])
        prepared = TritonStep.prepare(request, loss_scale)
        signature = prepared.signature()
        if signature not in _CHECKED:
            _CHECKED[signature] = _checked_program(prepared)
    except Unsupported as reason:
        refuse_unless_auto(request, reason)
        return None
    request.run.foresight.forget()
    return prepared.step, prepared.replay(_CHECKED[signature])


def _checked_program(prepared: TritonStep) -> "Program":
    device = prepared.backend.device
    if is_capturing(device):
        raise RuntimeError(CAPTURED_TOO_SOON)
    try:
        program = prepared.trace()
        compare_with_torch(prepared.request, program)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton's compiler and its driver raise many kinds
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        _FAILURES[device] = f"the Triton kernels failed their check on {device} ({cause[:500]})"
        if prepared.request.backend_name == "auto":
            remedy = 'clipopt uses its slower backend there; backend="torch" silences this'
            warnings.warn(f"{_FAILURES[device]}; {remedy}", RuntimeWarning, stacklevel=2)
        raise Unsupported(_FAILURES[device]) from error
    return program
