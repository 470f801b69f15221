"""Parameters that share memory. They are stepped as one tensor, with their gradients summed."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.pointer_table import PLAIN_TYPES


class SharedMemory(NamedTuple):
    """Parameters that overlap. The first one's group and state serve all."""

    members: list[Tensor]
    whole: Tensor  # the first member if it covers the others, or else a flat view of them all

    def gradient(self) -> Tensor | None:
        """Return the gradient of `whole`, if any member has one."""
        grads = [(member, member.grad) for member in self.members if member.grad is not None]
        if not grads:
            return None
        total = self.whole.new_zeros(_span(self.whole))
        for member, grad in grads:
            _place_in(total, self.whole.data_ptr(), member).add_(grad.to_dense())
        return _place_in(total, self.whole.data_ptr(), self.whole)


def find_shared_memory(params: Iterable[Tensor]) -> list[SharedMemory]:
    """Return the sets of overlapping parameters, among parameters that are each listed once."""
    order = {param: index for index, param in enumerate(params) if _has_memory(param)}
    found = []
    for neighbours in _overlapping_ranges(order):
        for members in _overlapping_elements(neighbours):
            members.sort(key=lambda member: (-member.numel(), order[member]))
            found.append(SharedMemory(members, _whole(members)))
    return found


def _has_memory(param: Tensor) -> bool:
    return type(param) in PLAIN_TYPES and param.numel() > 0 and param.data_ptr() != 0


def _span(tensor: Tensor) -> int:
    """Return how many elements of memory lie from the first element to the last."""
    return 1 + sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))


def _end(tensor: Tensor) -> int:
    return tensor.data_ptr() + _span(tensor) * tensor.element_size()


def _place_in(buffer: Tensor, start: int, tensor: Tensor) -> Tensor:
    """Return the view of a buffer that stands for this tensor, if it mirrors memory from start."""
    offset = (tensor.data_ptr() - start) // tensor.element_size()
    return buffer.as_strided(tensor.shape, tensor.stride(), offset)


def _overlapping_ranges(params: Iterable[Tensor]) -> Iterator[list[Tensor]]:
    by_device = defaultdict(list)
    for param in params:
        by_device[param.device].append(param)
    for tensors in by_device.values():
        runs: list[list[Tensor]] = []
        end = 0
        for tensor in sorted(tensors, key=Tensor.data_ptr):
            if tensor.data_ptr() >= end:
                runs.append([])
            runs[-1].append(tensor)
            end = max(end, _end(tensor))
        yield from (run for run in runs if len(run) > 1)


def _overlapping_elements(neighbours: list[Tensor]) -> list[list[Tensor]]:
    """Split tensors whose ranges overlap. Columns of one matrix interleave, but share nothing."""
    if len({tensor.dtype for tensor in neighbours}) > 1:
        raise ValueError("parameters of different dtypes share memory; give each its own (clone)")
    start = neighbours[0].data_ptr()
    length = (max(map(_end, neighbours)) - start) // neighbours[0].element_size()
    last_writer = torch.full((length,), -1, dtype=torch.int32, device=neighbours[0].device)
    sets: list[set[int]] = []
    for index, tensor in enumerate(neighbours):
        cells = _place_in(last_writer, start, tensor)
        joined = {index, *cells.unique().tolist()} - {-1}
        cells.fill_(index)
        joined = joined.union(*(other for other in sets if other & joined))
        sets = [*(other for other in sets if not other & joined), joined]
    return [[neighbours[i] for i in sorted(indices)] for indices in sets if len(indices) > 1]


def _whole(members: list[Tensor]) -> Tensor:
    first = min(members, key=Tensor.data_ptr)
    length = (max(map(_end, members)) - first.data_ptr()) // first.element_size()
    covered = torch.zeros(length, dtype=torch.bool, device=first.device)
    for member in members:
        _place_in(covered, first.data_ptr(), member).fill_(True)
    if covered.sum() == members[0].numel():
        return members[0]
    if not covered.all():
        raise ValueError(
            "some parameters overlap in part, with gaps between their elements; give the "
            "optimizer one parameter that holds them all, and take views of it in forward()"
        )
    return first.detach().as_strided((length,), (1,), first.storage_offset())
