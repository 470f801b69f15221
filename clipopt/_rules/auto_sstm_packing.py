"""The numbers that `AutoSSTM`'s state has gained since format 2, saved under a key of that format.

_checkpoint/formats.py says why no key may be added. The numbers are saved as the bytes of one
integer, since a flattened distributed checkpoint takes no tuple, and FSDP expects a tensor to have
its parameter's shape.
"""

import math
import struct
from typing import Any

from .._interfaces.rule import Packing
from .._interfaces.tensors import State
from .sstm import paper_weight

CARRIER = "found_at_radius"
PACKED = (
    *(CARRIER, "weight", "window", "log_ratio", "ratio_age", "long_norm", "recent_level"),
    *("first_measured", "direction_0", "direction_1", "direction_2", "direction_3"),
)
_LAYOUT = struct.Struct(f"<{len(PACKED)}d")


class PackedScalars(Packing):
    """A live state has the key ``"window"``, and a saved one does not."""

    def __init__(self, scalars_type: Any) -> None:
        self._defaults = scalars_type()._asdict()

    def packed(self, state: State) -> State:
        if "window" not in state:
            return state
        content = _LAYOUT.pack(*(state[name] for name in PACKED))
        others = {name: value for name, value in state.items() if name not in PACKED}
        return {**others, CARRIER: int.from_bytes(content, "little")}

    def unpack(self, state: State) -> None:
        if CARRIER not in state or "window" in state:
            return
        if not isinstance(state[CARRIER], int):
            self._from_format_2(state)
            return
        try:
            values = _LAYOUT.unpack(state[CARRIER].to_bytes(_LAYOUT.size, "little"))
        except OverflowError:
            raise ValueError(f"the state dict is damaged: {CARRIER} is out of range") from None
        state.update(zip(PACKED, values, strict=True))

    def _from_format_2(self, state: State) -> None:
        """Keep the step size, and begin the running means at what the old numbers imply."""
        updates, typical = (float(state.get(name, 0.0)) for name in ("strides", "typical_norm"))
        state.pop("noise_sq_at_unit_lr", None)
        state |= self._defaults | state
        state["weight"], state["window"] = paper_weight(max(updates - 1.0, 0.0)), updates
        state["first_measured"] = -1.0  # the random-init score of weights that have been trained
        state["long_norm"] = typical * math.sqrt(float(state["mean_grad_sq"]))
