"""What a step of the torch backend asks of a device, counted on meta tensors."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class Cost(NamedTuple):
    """Means over some steps, and the peak."""

    operations: float
    bytes_per_parameter: float  # of each operation's operands and results
    temporary_bytes: int


class Counter(TorchDispatchMode):
    """Counts the operations that are not views, and follows the memory that they allocate."""

    def __init__(self) -> None:
        super().__init__()
        self.operations = self.moved = self.peak = 0
        self._live: dict[int, int] = {}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func.is_view or func.namespace != "aten":
            return result
        # An ``out`` is counted once, as the result.
        operands = _tensors((args, {k: value for k, value in (kwargs or {}).items() if k != "out"}))
        if func.__name__.startswith("new_"):  # which reads nothing of its operand
            operands = []
        self.operations += 1
        self.moved += sum(map(_distinct_bytes, operands + _tensors(result)))
        given = {id(tensor.untyped_storage()) for tensor in _tensors((args, kwargs))}
        for storage in map(Tensor.untyped_storage, _tensors(result)):
            if id(storage) not in given and id(storage) not in self._live:
                self._live[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self._live.pop, id(storage))
        self.peak = max(self.peak, sum(self._live.values()))
        return result


def cost_of(step: Callable[[], Any], params: list[Tensor], steps: int) -> Cost:
    """Return the cost of the next steps."""
    with Counter() as counter:
        for _ in range(steps):
            step()
    numel = sum(param.numel() for param in params)
    return Cost(counter.operations / steps, counter.moved / steps / numel, counter.peak)


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def _distinct_bytes(tensor: Tensor) -> int:
    """An expanded tensor is read from few places."""
    sizes = [size for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride]
    return torch.Size(sizes).numel() * tensor.element_size()
