"""Copies between the host and a device that need no host sync."""

from array import array
from typing import Any

import torch
from torch import Tensor

# A graph holds addresses alone, and nothing says when it is gone. This is some KiB a capture.
_USED_BY_GRAPHS: list[Any] = []

CAPTURED_TOO_SOON = (
    "a CUDA graph cannot capture a step that sets up the optimizer; take one ordinary step, with "
    "the same parameters and gradients, just before each capture"
)


def is_capturing(device: torch.device) -> bool:
    """Say whether work for this device is being recorded into a CUDA graph."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def can_download(values: Tensor) -> bool:
    """Say whether `Download` works for this tensor."""
    is_known = values.device.type in ("cpu", "cuda", "meta", "mps", "xpu")
    return is_known and not is_capturing(values.device)


class Download:
    """Some numbers on their way to the host."""

    def __init__(self, values: Tensor) -> None:
        self._copy, self._arrival = None, None
        if type(values) is Tensor and not values.is_meta:
            self._copy = values.to("cpu", non_blocking=True)
            if not values.is_cpu:
                module = torch.get_device_module(values.device)
                self._arrival = module.Event()
                # MPS has one stream, and its events take none.
                stream = [] if values.is_mps else [module.current_stream(values.device)]
                self._arrival.record(*stream)

    def wait(self) -> list[Any] | None:
        """Return the numbers, or ``None`` for a meta or fake tensor."""
        if self._arrival is not None:
            self._arrival.synchronize()
        return None if self._copy is None else self._copy.tolist()


def upload(words: list[int], device: torch.device) -> Tensor:
    """Return a new int64 vector on a device."""
    return _pinned(array("q", words), device).to(device, non_blocking=True)


class StagingBuffer:
    """An int64 vector at a fixed address, which the host fills at each step or graph replay."""

    def __init__(self, length: int, device: torch.device) -> None:
        self.words = torch.empty(length, dtype=torch.int64, device=device)
        self._spare: Tensor | None = None

    def send(self, content: bytearray, keep_for_graph: Any) -> None:
        """Queue a copy. In a capture, also keep alive the other buffers that the graph uses."""
        device = self.words.device
        if not is_capturing(device):
            # torch reuses pinned memory only once its copy has run, so the host may run ahead.
            self.words.copy_(_pinned(content, device), non_blocking=True)
            if self._spare is None:
                self._spare = _pinned(content, device)
            return
        # Every replay reads the host's memory again, and older torch cannot pin any in a capture.
        source, self._spare = self._spare, None
        if source is None:
            raise RuntimeError(CAPTURED_TOO_SOON)
        source.copy_(torch.frombuffer(content, dtype=torch.int64))
        self.words.copy_(source, non_blocking=True)
        _USED_BY_GRAPHS.append((source, self.words, keep_for_graph))


def _pinned(content: Any, device: torch.device) -> Tensor:
    words = torch.frombuffer(content, dtype=torch.int64)
    return words.pin_memory() if device.type == "cuda" else words
