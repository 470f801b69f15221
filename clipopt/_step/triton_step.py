"""Preparing a step on the Triton backend, once its kernels have proved right on this device."""

import warnings
from collections.abc import Hashable

import torch

from .._backends import triton
from .._backends.tracing.trace import Trace
from .._backends.transfer import CAPTURED_TOO_SOON, is_capturing
from .._backends.triton import TritonBackend
from .._interfaces.backend import Unsupported
from .request import Request
from .self_check import compare_with_torch
from .tracing import trace_for

_CHECKED: set[Hashable] = set()
_FAILURES: dict[torch.device, str] = {}


def is_wanted(request: Request) -> bool:
    """Say whether to try this backend first."""
    name = request.backend_name
    return name == "triton" or (name != "torch" and request.example.is_cuda)


def prepare(request: Request) -> TritonBackend | None:
    """Return the backend, or change nothing and return ``None`` if another must take the step."""
    home = request.example.device
    try:
        if home in _FAILURES:
            raise Unsupported(_FAILURES[home])
        triton.check(request)
        trace = trace_for(request)
        backend = TritonBackend(request, trace)
        # Each device and dtype has compiled kernels of its own, and nothing else changes them.
        variants = {(trace, home, *place) for place in backend.places or [()]}
        if not variants <= _CHECKED:
            _check(request, trace)
            _CHECKED.update(variants)
    except Unsupported as reason:
        request.refuse_unless_auto(reason)
        return None
    return backend


def _check(request: Request, trace: Trace) -> None:
    device = request.example.device
    if is_capturing(device):
        raise RuntimeError(CAPTURED_TOO_SOON)
    try:
        compare_with_torch(request, trace)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton's compiler and its driver raise many kinds
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        _FAILURES[device] = f"the Triton kernels failed their check on {device} ({cause[:500]})"
        if request.backend_name == "auto":
            remedy = 'clipopt uses its slower backend there; backend="torch" silences this'
            warnings.warn(f"{_FAILURES[device]}; {remedy}", RuntimeWarning, stacklevel=2)
        raise Unsupported(_FAILURES[device]) from error
