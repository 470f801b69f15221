"""clipped-SGD: Algorithm 2 of Gorbunov, Danilova and Gasnikov (2020), with torch's momentum."""

from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._formulas.arithmetic import SMALLEST, Arithmetic, Scalar
from . import edits
from .rule import Columns, Group, Row, Rule, Settings, StateSpec, clipped

MOMENTUM_BUFFER = StateSpec("momentum_buffer")
X = StateSpec("x", "weights")  # the training weights, in at least float32
# The mean is kept as its offset from x. Kept by itself in float32, it would stop following x once
# a step's share fell below its rounding error.
MEAN_OFFSET = StateSpec("mean_offset")


class Options(NamedTuple):
    """A group's options, besides the clipping."""

    momentum: Scalar
    weight_decay: Scalar
    decays: bool
    nesterov: bool
    maximize: bool
    average: bool


class Coefficients(NamedTuple):
    """The scalars of one update."""

    bound: Scalar
    divisor: Scalar
    factor: Scalar
    lr: Scalar
    momentum: Scalar
    nesterov: Scalar
    weight_decay: Scalar
    weight: Scalar  # the share of the mean that goes to the point before this step
    edit_tolerance: Scalar


class SGD(Rule):
    """``x ← x − lr·clip(g, λ)``. The result is ``x``, or the mean of the points before it."""

    options: ClassVar = {
        "momentum": _checks.below_one,
        "nesterov": _checks.flag,
        "average": _checks.flag,
        "weight_decay": _checks.nonnegative,
        "maximize": _checks.flag,
        "debias": _checks.flag,
    }
    state = (MOMENTUM_BUFFER, X, MEAN_OFFSET)
    result_terms = ("x", "mean_offset")
    kernel = "sgd"
    first_move = 0.1

    def read_options(self, group: Group) -> Options:
        weight_decay = float(group["weight_decay"])
        return Options(
            momentum=float(group["momentum"]),
            weight_decay=weight_decay,
            decays=weight_decay != 0.0,
            nesterov=group["nesterov"],
            maximize=group["maximize"],
            average=group["average"],
        )

    def averages(self, group: Group) -> bool:
        return group["average"]

    def state_for(self, group: Group, dtype: torch.dtype) -> tuple[StateSpec, ...]:
        specs = (MOMENTUM_BUFFER,) if group["momentum"] else ()
        if group["average"]:
            return (*specs, X, MEAN_OFFSET)
        return (*specs, X) if dtype.itemsize < 4 else specs

    def coefficients(self, ops: Arithmetic, settings: Settings, row: Row) -> Coefficients:
        own, clip = settings.own, row.clip
        weight = edit_tolerance = 0.0
        if own.average:
            # The point stood for any steps that the tensor missed, too.
            weight = (ops.minimum(row.scalars.missed, row.k) + 1.0) / (row.k + 1.0)
            move = settings.lr * row.recent_rms / ops.maximum(1.0 - own.momentum, SMALLEST)
            edit_tolerance = edits.TOLERANCE_IN_STEPS * move
        return Coefficients(
            bound=clip.bound,
            divisor=clip.divisor,
            factor=-clip.factor if own.maximize else clip.factor,
            lr=settings.lr,
            momentum=own.momentum,
            nesterov=float(own.nesterov),
            weight_decay=own.weight_decay,
            weight=weight,
            edit_tolerance=edit_tolerance,
        )

    def update(
        self, old: Columns, coefficients: Coefficients, settings: Settings, out: Columns
    ) -> dict[str, Tensor]:
        new, momentum = {}, coefficients.momentum
        x = old["x"] if "x" in old else old["param"]
        direction = clipped(old["grad"], coefficients, settings).to(x.dtype)
        if settings.own.decays:
            direction.addcmul_(x, coefficients.weight_decay)
        if "momentum_buffer" in old:
            buffer = torch.addcmul(
                direction, old["momentum_buffer"], momentum, out=out.get("momentum_buffer")
            )
            new["momentum_buffer"] = buffer
            direction = direction.addcmul_(buffer, momentum) if settings.own.nesterov else buffer
        destination = out.get("param")
        new["param"] = torch.addcmul(x, direction, coefficients.lr, value=-1, out=destination)
        if "x" in old:
            new["x"] = new["param"]
        if "mean_offset" in old:
            offset, moved = old["mean_offset"], x - new["x"]
            moved.addcmul_(offset, coefficients.weight, value=-1)
            new["mean_offset"] = torch.add(moved, offset, out=out.get("mean_offset"))
        return new

    def iterate(self, state: Columns, scalars: Any) -> Tensor | None:
        return state.get("x")

    def last_iterate(self, old: Columns, coefficients: Coefficients) -> Tensor | None:
        return self.iterate(old, None)

    def adopt_edits(
        self, old: Columns, coefficients: Coefficients, dtype: torch.dtype
    ) -> dict[str, Tensor]:
        if "x" not in old:
            return {}
        param, x = old["param"], old["x"]
        edited = (param < x.to(dtype)) | (param > x.to(dtype))
        new = {"x": torch.where(edited, param, x)}
        if "mean_offset" in old:
            # The mean does not include x yet, so a correction leaves it where it is.
            offset = old["mean_offset"]
            mean = x + offset
            on_mean = (param - mean).abs_() <= offset.abs().add_(x.abs()) * torch.finfo(x.dtype).eps
            restarts = on_mean | edits.is_jump(param, x, mean, coefficients.edit_tolerance)
            corrected = (offset - (param - x)).masked_fill_(restarts, 0.0)
            new["mean_offset"] = torch.where(edited, corrected, offset)
        return new
