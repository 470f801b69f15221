"""Reading and writing one block of a tensor, inside a kernel.

A program works through its chunk in two loops. With ``WHOLE`` set it takes the full blocks of
tensors that are aligned to 16 bytes, with 128-bit loads and stores. The other loop takes the rest.
An address of 0 stands for a tensor that is not there.
"""

import triton
import triton.language as tl
from triton.language import tensor

from .layout import BLOCK_LENGTH

BLOCK = tl.constexpr(BLOCK_LENGTH)


@triton.jit
def span(
    start: tensor, end: tensor, address_bits: tensor, WHOLE: tl.constexpr
) -> tuple[tensor, tensor]:
    """Return the part of a chunk that a loop takes. ``address_bits`` is the OR of all addresses."""
    middle = tl.where(address_bits % 16 == 0, end - (end - start) % BLOCK, start)
    if WHOLE:
        end = middle
    else:
        start = middle
    return start, end


@triton.jit
def load(
    address: tensor, first: tensor, end: tensor, DTYPE: tl.constexpr, WHOLE: tl.constexpr
) -> tensor:
    """Return a block as float32, with zeros for elements that are not there."""
    pointers, mask = _locate(address, first, end, DTYPE, WHOLE)
    return tl.load(pointers, mask=mask, other=0.0).to(tl.float32)


@triton.jit
def store(
    address: tensor,
    first: tensor,
    end: tensor,
    values: tensor,
    wanted: tensor,
    DTYPE: tl.constexpr,
    WHOLE: tl.constexpr,
) -> None:
    """Write a block, where ``wanted``."""
    pointers, mask = _locate(address, first, end, DTYPE, WHOLE)
    tl.store(pointers, _narrowed(values, DTYPE), mask=mask & wanted)


@triton.jit
def rounded(values: tensor, DTYPE: tl.constexpr) -> tensor:
    """Return the float32 values that a tensor of this dtype would hold."""
    return _narrowed(values, DTYPE).to(tl.float32)


@triton.jit
def _locate(
    address: tensor, first: tensor, end: tensor, DTYPE: tl.constexpr, WHOLE: tl.constexpr
) -> tuple[tensor, tensor]:
    pointer, mask = address.to(tl.pointer_type(DTYPE)) + first, address != 0
    if WHOLE:
        pointer = tl.multiple_of(pointer, 16)
    else:
        mask = mask & (tl.arange(0, BLOCK) < tl.minimum(end - first, BLOCK).to(tl.int32))
    return pointer + tl.arange(0, BLOCK), mask


@triton.jit
def _narrowed(values: tensor, DTYPE: tl.constexpr) -> tensor:
    if tl.bfloat16 == DTYPE:
        # To nearest even by the bits, because Triton's interpreter would truncate.
        bits = values.to(tl.uint32, bitcast=True)
        nearest = tl.where(values == values, bits + 0x7FFF + ((bits >> 16) & 1), 0x7FC00000)
        narrow = (nearest >> 16).to(tl.uint16).to(tl.bfloat16, bitcast=True)
    else:
        narrow = values.to(DTYPE)
    return narrow
