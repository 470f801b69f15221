"""A whole new optimizer in one file, which the common suite runs. See docs/architecture.md.

It divides a tensor's clipped gradient by the running RMS of that tensor, as NovoGrad does
(Ginsburg et al., 2019). So its state is one number, and not of the parameter's shape.
"""

from typing import ClassVar, NamedTuple

import torch

from clipopt import ClippedOptimizer, _checks
from clipopt._methods.rule import Rule, StateSpec, clipped


class Options(NamedTuple):
    beta: float
    weight_decay: float
    maximize: bool


class Coefficients(NamedTuple):
    bound: float
    divisor: float
    factor: float
    lr: float
    beta: float
    weight_decay: float


class TensorRMS(Rule):
    options: ClassVar = {
        "beta": _checks.below_one,
        "weight_decay": _checks.nonnegative,
        "maximize": _checks.flag,
    }
    state = (StateSpec("mean_square", "zeros", shape=lambda shape: ()),)

    def read_options(self, group):
        return Options(group["beta"], group["weight_decay"], group["maximize"])

    def coefficients(self, ops, settings, unit):
        options, clip = settings.options, unit.clip
        factor = -clip.factor if options.maximize else clip.factor
        coefficients = Coefficients(
            clip.bound, clip.divisor, factor, settings.lr, options.beta, options.weight_decay
        )
        return coefficients, self.Scalars()

    def update(self, old, coefficients, settings, out):
        grad = clipped(old["grad"], coefficients, settings)
        square = grad.square().sum() / max(grad.numel(), 1)
        mean_square = torch.lerp(square, old["mean_square"], coefficients.beta)
        direction = grad / (mean_square.sqrt() + 1e-8) + coefficients.weight_decay * old["param"]
        return {"mean_square": mean_square, "param": old["param"] - coefficients.lr * direction}


class ClippedTensorRMS(ClippedOptimizer):
    _name = "ClippedTensorRMS"
    _rule = TensorRMS()

    def __init__(
        self,
        params,
        lr=0.02,
        *,
        beta=0.9,
        clip="auto",
        weight_decay=0.0,
        maximize=False,
        clip_mode="global",
        nonfinite="skip",
        backend="auto",
        process_group=None,
    ):
        super().__init__(params, locals(), process_group)
