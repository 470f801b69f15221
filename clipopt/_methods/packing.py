"""`AutoSSTM`'s ``z`` and second moment in one 32-bit word, beside a float32 ``y``.

The upper 18 bits are those of the float32 ``z − y``: a sign, 8 bits of exponent and 9 of mantissa.
With bfloat16's 7, rounding would outweigh the averaging's pull within a million steps. The lower 14
are the second moment's, which needs no sign and less range: 7 bits of exponent and 7 of mantissa.

A step changes either by less than its last bit, so rounding to nearest would stall. A *dither* is
added before the bits are cut off. It runs through all its values evenly, and depends on the step
count alone, so no backend, thread count or sharding changes it. The C and Triton kernels repeat
these functions.
"""

import struct

import torch
from torch import Tensor

from .._torch_compat import local_view
from .arithmetic import Scalar
from .rule import State, StateSpec

PACKED = StateSpec("packed", "uniform", needs=("y",))
CONTENTS = ("z", "second_moment")
# A parameter's state is packed if the parameter has one of these dtypes.
DTYPES = (torch.float32, torch.bfloat16, torch.float16, torch.complex64, torch.complex32)

MOMENT_MASK = (1 << 14) - 1
MOMENT_OFFSET = 32 << 7  # the lowest exponent is that of 2⁻⁹⁵
PERIOD = 1 << 16
GOLDEN_STRIDE = 40503  # PERIOD over the golden ratio, so that any stretch of steps is spread evenly
NEAREST = PERIOD // 2
LEAD_PRECISION = 2.0**-9


def words_for(param: Tensor) -> torch.dtype:
    """Return the dtype of a parameter's packed state. A complex number takes two words."""
    return torch.int64 if param.is_complex() else torch.int32


def dither_at(step: Tensor) -> Tensor:
    """Return the dither for a step count modulo `PERIOD`."""
    return (step.long() * GOLDEN_STRIDE % PERIOD).int()


def pack(lead: Tensor, second_moment: Tensor, dither: Scalar = NEAREST) -> Tensor:
    """Return the words for ``z − y`` and the second moment."""
    code = ((second_moment.view(torch.int32) + dither) >> 16).sub_(MOMENT_OFFSET)
    upper = (lead.view(torch.int32) + (dither >> 2)).bitwise_and_(~MOMENT_MASK)
    return upper.bitwise_or_(code.clamp_(0, MOMENT_MASK))


def first_word(second_moment: float) -> int:
    """Return the word of a tensor whose ``z`` is its ``y``."""
    (bits,) = struct.unpack("i", struct.pack("f", second_moment))
    return ((bits + NEAREST) >> 16) - MOMENT_OFFSET


def lead_in(words: Tensor) -> Tensor:
    """Return ``z − y``."""
    return (words & ~MOMENT_MASK).view(torch.float32)


def moment_in(words: Tensor) -> Tensor:
    """Return the second moment."""
    return ((words & MOMENT_MASK).add_(MOMENT_OFFSET) << 16).view(torch.float32)


def lead_of(state: State) -> Tensor:
    """Return a parameter's ``z − y``, in either form of the state and laid out as ``y`` is."""
    if PACKED.name not in state:
        return state["z"] - state["y"]
    return _like(state["y"], lead_in(local_view(state[PACKED.name])))


def convert(state: State, packs: bool) -> None:
    """Give a state the packed form, or the plain one."""
    if packs and "z" in state:
        moment = local_view(state["second_moment"]).float()
        lead = local_view(lead_of(state)).float() + 0 * moment  # a NaN in either must show
        state[PACKED.name] = _like(state["y"], pack(lead, moment), words_for(state["y"]))
        del state["z"], state["second_moment"]
    elif not packs and PACKED.name in state:
        state["z"] = state["y"] + lead_of(state)
        state["second_moment"] = _like(state["y"], moment_in(local_view(state[PACKED.name])))
        del state[PACKED.name]


def _like(y: Tensor, local: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return this rank's values in a tensor that is sharded as ``y`` is."""
    tensor = torch.empty_like(y, dtype=dtype)
    local_view(tensor).copy_(local)
    return tensor
