"""Scalars on a device: computing with them there, and moving them to and from the host."""

from array import array
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _torch_compat
from .._methods.arithmetic import Arithmetic, RecordT, Scalar

# Copies between the host and a device that need no host sync.

# A graph holds addresses alone, and nothing says when it is gone. This is some KiB a capture.
_USED_BY_GRAPHS: list[object] = []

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

    def wait(self) -> list[Scalar] | None:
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

    def send(self, content: bytearray, keep_for_graph: object) -> None:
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


# Reading scalars, which is a host sync, and computing with them where they are.


def to_number(value: Scalar) -> Scalar:
    """Return a scalar as a Python number, with a host sync if need be."""
    return value.tolist() if isinstance(value, Tensor) else value


def to_numbers(values: list[Scalar]) -> list[Scalar]:
    """Return scalars as Python numbers, with one host sync for each device and dtype."""
    places: dict[object, list[int]] = defaultdict(list)
    for i, value in enumerate(values):
        if isinstance(value, Tensor):
            places[value.device, value.dtype, value.shape].append(i)
    numbers = list(values)
    for alike in places.values():
        for i, number in zip(alike, torch.stack([values[i] for i in alike]).tolist(), strict=True):
            numbers[i] = number
    return numbers


def can_wait_for(value: object) -> bool:
    """Say whether a host sync would give a value. A meta tensor has none; a capture forbids it."""
    if not isinstance(value, Tensor):
        return True
    return type(value) is Tensor and not value.is_meta and not is_capturing(value.device)


def can_read(value: object) -> bool:
    """Say whether code may branch on a value: that takes no host sync, and nothing is tracing."""
    if not isinstance(value, Tensor):
        return True
    return not torch.compiler.is_compiling() and _is_in_host_memory(value)


def _is_in_host_memory(tensor: Tensor) -> bool:
    return type(tensor) is Tensor and tensor.is_cpu


def arithmetic_like(like: Tensor) -> Arithmetic:
    """Return the operations for scalars with the dtype and device of ``like``."""

    def real(value: Scalar) -> Tensor:
        if not isinstance(value, Tensor):
            return like.new_full((), value)
        return value if value.dtype == like.dtype else value.to(like.dtype)

    def where(condition: Scalar, chosen: Scalar, otherwise: Scalar) -> Scalar:
        if isinstance(condition, bool):
            return chosen if condition else otherwise
        if not isinstance(chosen, Tensor) and not isinstance(otherwise, Tensor):
            chosen = real(chosen)
        return torch.where(condition, chosen, otherwise)

    def choose(condition: Tensor, chosen: RecordT, otherwise: RecordT) -> RecordT:
        pairs = zip(chosen, otherwise, strict=True)
        fields = [new if new is old else where(condition, new, old) for new, old in pairs]
        return type(chosen)(*fields)

    def minimum(first: Scalar, second: Scalar) -> Tensor:
        return real(first).clamp(max=second)

    def maximum(first: Scalar, second: Scalar) -> Tensor:
        return real(first).clamp(min=second)

    def reduction(reduce: Callable[[Tensor], Tensor]) -> Callable[[Scalar], Scalar]:
        return lambda value: reduce(value) if isinstance(value, Tensor) and value.dim() else value

    return Arithmetic(
        where=where,
        choose=choose,
        minimum=minimum,
        maximum=maximum,
        sqrt=torch.sqrt,
        isfinite=torch.isfinite,
        real=real,
        not_=torch.logical_not,
        any=reduction(torch.any),
        least=reduction(torch.min),
        greatest=reduction(torch.max),
        total=reduction(torch.sum),
        log=torch.log,
        exp=torch.exp,
    )


def place(value: Scalar, like: Tensor) -> Tensor:
    """Return a scalar on the device of ``like``. Unlike a copy, a fill is no host sync."""
    if isinstance(value, Tensor):
        dtype = like.dtype if value.is_floating_point() else value.dtype
        return value.to(like.device, dtype, non_blocking=value.is_cpu)
    if isinstance(value, float):
        # torch refuses to round a finite number up to infinity.
        too_large = abs(value) > torch.finfo(like.dtype).max
        return like.new_full((), value * torch.inf if too_large else value)
    return like.new_full((), value, dtype=torch.bool if isinstance(value, bool) else torch.int64)


def place_vector(values: Sequence[Scalar], like: Tensor) -> Tensor:
    """Return the scalars as one vector on the device, in a fixed number of launches."""
    if all(isinstance(value, Tensor) for value in values):
        return place(torch.stack(list(values)), like)
    if any(isinstance(value, Tensor) for value in values):
        return torch.stack([place(value, like) for value in values])
    if like.is_cpu:
        return like.new_tensor([float(value) for value in values])
    zeros = like.new_zeros(len(values)).unbind()
    return torch.stack(_torch_compat.foreach_add(zeros, [float(value) for value in values]))
