"""The numbers that `AutoSSTM`'s state has gained since format 2, saved under a key of that format.

formats.py says why no key may be added. The numbers travel as the bytes of one integer, since a
flattened distributed checkpoint takes no tuple, and FSDP expects a tensor to have its parameter's
shape.
"""

import math
import struct

from .._backends.backend import State, to_number
from .._rules.auto_sstm import Scalars
from .._rules.sstm import paper_weight

CARRIER = "found_at_radius"
PACKED = (
    *(CARRIER, "weight", "window", "log_ratio", "ratio_age", "long_norm", "recent_level"),
    *("freshness", "direction_0", "direction_1", "direction_2", "direction_3"),
)
_LAYOUT = struct.Struct(f"<{len(PACKED)}d")


def packed(state: State) -> State:
    """Return a parameter's state as it is saved. Its numbers must be Python's."""
    if "window" not in state:
        return state
    content = _LAYOUT.pack(*(state[name] for name in PACKED))
    others = {name: value for name, value in state.items() if name not in PACKED}
    return {**others, CARRIER: int.from_bytes(content, "little")}


def unpack(state: State) -> None:
    """Bring a parameter's saved state, of any format, into the live layout."""
    if CARRIER not in state or "window" in state:
        return
    if not isinstance(state[CARRIER], int):
        _from_format_2(state)
        return
    try:
        values = _LAYOUT.unpack(state[CARRIER].to_bytes(_LAYOUT.size, "little"))
    except OverflowError:
        raise ValueError(f"the state dict is damaged: {CARRIER} is out of range") from None
    state.update(zip(PACKED, values, strict=True))


def _from_format_2(state: State) -> None:
    """Keep the step size, and begin the running means at what the old numbers imply."""
    updates, typical = (to_number(state.get(it, 0.0)) for it in ("strides", "typical_norm"))
    state.pop("noise_sq_at_unit_lr", None)
    state |= Scalars()._asdict() | state
    state["weight"], state["window"] = paper_weight(max(updates - 1.0, 0.0)), float(updates)
    state["freshness"] = -1.0  # the weights have been trained
    state["long_norm"] = typical * math.sqrt(to_number(state["mean_grad_sq"]))
