"""Reading and writing one block of a tensor, inside a kernel.

A program works through its chunk in two loops. The loop `WHOLE` takes the full blocks of tensors
that are aligned to 16 bytes, with 128-bit loads and stores. `REST` or `SHORT_REST` takes the rest.
An address of 0 stands for a tensor that is not there.
"""

import triton
import triton.language as tl
from triton.language import tensor

from ..._methods import packing
from .chunks import BLOCK_LENGTH

BLOCK = tl.constexpr(BLOCK_LENGTH)
# A loop that stores takes the rest in blocks of one element for each thread. In blocks as long as
# the first loop's, Triton would pass the values from thread to thread, through barriers.
SHORT_BLOCK = tl.constexpr(BLOCK_LENGTH // 4)
WHOLE, SHORT_REST, REST = tl.constexpr(0), tl.constexpr(1), tl.constexpr(2)
MOMENT_MASK, MOMENT_OFFSET = tl.constexpr(packing.MOMENT_MASK), tl.constexpr(packing.MOMENT_OFFSET)
LEAD_MASK = tl.constexpr(~packing.MOMENT_MASK)


@triton.jit
def span(
    start: tensor, end: tensor, address_bits: tensor, LOOP: tl.constexpr
) -> tuple[tensor, tensor]:
    """Return the part of a chunk that a loop takes. ``address_bits`` is the OR of all addresses."""
    middle = tl.where(address_bits % 16 == 0, end - (end - start) % BLOCK, start)
    if LOOP == WHOLE:
        end = middle
    else:
        start = middle
    return start, end


@triton.jit
def load(
    address: tensor, first: tensor, end: tensor, DTYPE: tl.constexpr, LOOP: tl.constexpr
) -> tensor:
    """Return a block as float32, with zeros for elements that are not there."""
    pointers, mask = locate(address, first, end, DTYPE, LOOP)
    return tl.load(pointers, mask=mask, other=0.0).to(tl.float32)


@triton.jit
def store(
    address: tensor,
    first: tensor,
    end: tensor,
    values: tensor,
    wanted: tensor,
    DTYPE: tl.constexpr,
    LOOP: tl.constexpr,
) -> None:
    """Write a block, where ``wanted``."""
    pointers, mask = locate(address, first, end, DTYPE, LOOP)
    tl.store(pointers, _narrowed(values, DTYPE), mask=mask & wanted)


@triton.jit
def load_packed(
    address: tensor, first: tensor, end: tensor, LOOP: tl.constexpr
) -> tuple[tensor, tensor]:
    """Return ``z − y`` and the second moment from a block of `packing.PACKED`."""
    pointers, mask = locate(address, first, end, tl.int32, LOOP)
    words = tl.load(pointers, mask=mask, other=0)
    moment = ((words & MOMENT_MASK) + MOMENT_OFFSET) << 16
    return lead_in(words), moment.to(tl.float32, bitcast=True)


@triton.jit
def pack(lead: tensor, moment: tensor, dither: tensor) -> tensor:
    """`packing.pack`."""
    code = ((moment.to(tl.int32, bitcast=True) + dither) >> 16) - MOMENT_OFFSET
    upper = (lead.to(tl.int32, bitcast=True) + (dither >> 2)) & LEAD_MASK
    return upper | tl.minimum(tl.maximum(code, 0), MOMENT_MASK)


@triton.jit
def lead_in(words: tensor) -> tensor:
    """`packing.lead_in`."""
    return (words & LEAD_MASK).to(tl.float32, bitcast=True)


@triton.jit
def rounded(values: tensor, DTYPE: tl.constexpr) -> tensor:
    """Return the float32 values that a tensor of this dtype would hold."""
    return _narrowed(values, DTYPE).to(tl.float32)


@triton.jit
def locate(
    address: tensor, first: tensor, end: tensor, DTYPE: tl.constexpr, LOOP: tl.constexpr
) -> tuple[tensor, tensor]:
    """Return a block's pointers and mask. If all columns get theirs here, threads share no data."""
    pointer, mask = address.to(tl.pointer_type(DTYPE)) + first, address != 0
    places = tl.arange(0, SHORT_BLOCK if LOOP == SHORT_REST else BLOCK)
    if LOOP == WHOLE:
        pointer = tl.multiple_of(pointer, 16)
    else:
        mask = mask & (places < tl.minimum(end - first, BLOCK).to(tl.int32))
    return pointer + places, mask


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
