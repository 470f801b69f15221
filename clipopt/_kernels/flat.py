"""Many tensors handled as one vector.

torch's foreach operations can neither drop a NaN nor take their coefficients from the device, so
the torch backend joins tensors, computes on the vector, and copies back with one foreach call.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._formulas.arithmetic import Scalar
from .batch import state_dtype

# Entries joined at a time. This bounds temporary memory; on a CPU small buckets are also faster.
CPU_BUCKET = 2**21
DEVICE_BUCKET = 2**26


def buckets(tensors: Sequence[Tensor]) -> list[slice]:
    """Cut the list into runs that each fill at most one bucket, or hold one larger tensor."""
    limit = CPU_BUCKET if tensors[0].is_cpu else DEVICE_BUCKET
    starts, filled = [0], 0
    for index, tensor in enumerate(tensors):
        if filled and filled + tensor.numel() > limit:
            starts.append(index)
            filled = 0
        filled += tensor.numel()
    return [slice(*ends) for ends in zip(starts, [*starts[1:], len(tensors)], strict=True)]


def join(tensors: Sequence[Tensor]) -> Tensor:
    """Return the entries as a vector of at least float32. It may be a view: do not write to it."""
    pieces = [tensor.reshape(-1) for tensor in tensors]
    vector = pieces[0] if len(pieces) == 1 else torch.cat(pieces)
    return vector.to(state_dtype(vector.dtype))


def write(tensors: Sequence[Tensor], vector: Tensor) -> None:
    """Copy a vector back into the tensors that it was joined from."""
    pieces = vector.to(tensors[0].dtype).split([tensor.numel() for tensor in tensors])
    shaped = [piece.view(tensor.shape) for piece, tensor in zip(pieces, tensors, strict=True)]
    torch._foreach_copy_(list(tensors), shaped)


def spread(value: Scalar, part: slice, lengths: list[int]) -> Scalar:
    """Repeat each tensor's own coefficient over its entries; a shared one stays a scalar."""
    if not isinstance(value, Tensor) or value.dim() == 0:
        return value
    return torch.cat([own.expand(n) for own, n in zip(value[part].unbind(), lengths, strict=True)])
