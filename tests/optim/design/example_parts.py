"""A new step-size controller and a new preconditioner. See docs/architecture.md."""

from typing import ClassVar, NamedTuple

from clipopt import ClippedSGD, ClippedSSTM
from clipopt._methods.arithmetic import join_records
from clipopt._methods.rule import Controller
from clipopt._methods.sgd import SGD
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


class Centring:
    """Takes from each row of a matrix's gradient its mean. It serves plain CPU tensors only."""

    counter = "centred_steps"
    reads = ()
    projection_warning = "a projection does not mix well with centred gradients"
    lost_state_warning = ""
    coefficients = SGD().coefficients

    def prepare(self, members, replicas):
        for _, param, state, is_chosen in members:
            if state is not None and is_chosen and param.dim() == 2:
                state.setdefault(self.counter, 0)
        return False

    def saved(self, param, state, replicas, whole):
        return state

    def measure(self, buckets, norms, distance_due, replicas):
        pass

    def apply(self, buckets, updates, replicas):
        return [
            [grad if grad is None else grad - grad.mean(1, True) for grad in bucket.columns["grad"]]
            for bucket in buckets
        ]


class CentringRule(SGD):
    options: ClassVar = {**SGD.options, "precondition": lambda name, value: value}
    preconditioners: ClassVar = {"centre": Centring()}


class CentredSGD(ClippedSGD):
    _rule = CentringRule()

    def add_param_group(self, param_group):
        super().add_param_group({"precondition": "centre", **param_group})
