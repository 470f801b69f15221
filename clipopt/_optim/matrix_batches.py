"""A bucket's tensors as whole matrices, in batches of one shape, and back."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._backends import flat
from .._backends.backend import Bucket
from .._rules import whitening
from .._rules.rule import state_dtype
from .._torch_compat import is_dtensor
from .buckets import local_view, local_views
from .state_tensors import real_shape


def batches(bucket: Bucket) -> Iterator[list[int]]:
    """Yield the places of matrices that have one shape and one age, and fit in a part."""
    kinds: dict[tuple[torch.Size, Any], list[int]] = {}
    for at, ((param, _), state) in enumerate(zip(bucket.matrices, bucket.states, strict=True)):
        steps = state[whitening.STEPS]
        age = (id(steps),) if isinstance(steps, Tensor) else steps
        kinds.setdefault((real_shape(param), age), []).append(at)
    sizes = flat.ON_CPU if bucket.tensors[0].is_cpu else flat.ON_DEVICE
    for (shape, _), places in kinds.items():
        # A batch copies its state, which for a narrow matrix is far larger than the gradient.
        shapes = [shape, *(spec.shape(shape) for spec in whitening.state_for(shape) if spec.shape)]
        count = max(sizes.largest_part // (max(map(math.prod, shapes)) * torch.float32.itemsize), 1)
        yield from (places[first : first + count] for first in range(0, len(places), count))


def stacked(tensors: list[Tensor]) -> Tensor:
    """Return a copy of several tensors, or a view of one."""
    return tensors[0][None] if len(tensors) == 1 else torch.stack(tensors)


def as_matrices(tensors: Sequence[Tensor], bucket: Bucket) -> Tensor:
    """Return tensors of one shape as a batch of whole matrices. It may be a view."""
    leader = bucket.tensors[0]
    batch = stacked(list(map(_gathered, tensors))).to(leader.device, state_dtype(leader.dtype))
    return batch.reshape(len(batch), *whitening.matrix_shape(batch.shape[1:]))


def as_column(matrices: Tensor, params: Sequence[Any]) -> Iterator[Tensor]:
    """Yield this rank's part of each matrix, laid out as the bucket has its parameter."""
    like = local_view(params[0])
    grads = matrices.view(len(params), *real_shape(params[0])).to(like.dtype)
    if not is_dtensor(params[0]) and not like.is_contiguous():
        strides = (like.numel(), *torch.empty_like(like, device="meta").stride())
        grads = grads.new_empty_strided(grads.shape, strides).copy_(grads)
    for grad, param in zip(grads, params, strict=True):
        part = _shard_of(grad, param) if is_dtensor(param) else grad
        yield local_views({"param": param, "grad": part})["grad"].to(like.device)


def _gathered(tensor: Any) -> Tensor:
    if is_dtensor(tensor):
        tensor = tensor.to(tensor.device_mesh.device_type).full_tensor()
    return local_view(tensor)


def _shard_of(whole: Tensor, param: Any) -> Tensor:
    from torch.distributed.tensor import DTensor

    return DTensor.from_local(whole, param.device_mesh).redistribute(placements=param.placements)
