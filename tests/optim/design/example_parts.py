"""A new step-size controller. See docs/architecture.md."""

from typing import NamedTuple

from clipopt import ClippedSSTM
from clipopt._methods.arithmetic import join_records
from clipopt._methods.rule import Controller
from clipopt._methods.sstm import SSTM


class LastLength(NamedTuple):
    length: float = 0.2


class HalvingLength(Controller):
    """A gradient of typical norm moves z by 0.1, then by 0.05, and so on."""

    State = LastLength

    def step_size(self, ops, state, seen):
        return state.length / 2 / seen.typical_norm, LastLength(state.length / 2)


class HalvingSSTM(SSTM):
    controller = HalvingLength()
    Scalars = join_records("Scalars", SSTM.Scalars, LastLength)


class ClippedHalvingSSTM(ClippedSSTM):
    _rule = HalvingSSTM()
