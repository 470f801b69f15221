"""clipped-SGD: Algorithm 2 of Gorbunov, Danilova and Gasnikov (2020), with torch's momentum."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks
from . import edits
from .arithmetic import SMALLEST, Arithmetic, Record, Scalar
from .rule import Averaging, Check, ClipUnit, Columns, Group, Rule, Settings, StateSpec, clipped

MOMENTUM_BUFFER = StateSpec("momentum_buffer")
X = StateSpec("x", "weights")  # the training weights, in at least float32
# The mean is kept as its offset from x. Kept by itself in float32, it would stop following x once
# a step's share fell below its rounding error.
MEAN_OFFSET = StateSpec("mean_offset", needs=("x",))


class Options(NamedTuple):
    """A group's options, besides the clipping."""

    momentum: Scalar
    weight_decay: Scalar
    decays: bool
    nesterov: bool
    maximize: bool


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


class RunningMean(Averaging):
    """The state has ``x``, and with ``average=True`` its offset to the mean of past points."""

    averaged_terms = ("x", "mean_offset")

    def is_on(self, group: Group) -> bool:
        return group["average"]

    def iterate(self, state: Columns, scalars: object) -> Tensor | None:
        return state.get("x")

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
            restarts = on_mean | edits.is_jump(old, x, mean, coefficients.edit_tolerance)
            corrected = (offset - (param - x)).masked_fill_(restarts, 0.0)
            new["mean_offset"] = torch.where(edited, corrected, offset)
        return new

    def begin_at(self, state: Columns, weights: Tensor) -> None:
        state["x"].copy_(weights)
        state["mean_offset"].zero_()


class SGD(Rule):
    """``x ← x − lr·clip(g, λ)``. Eval mode shows ``x``, or the mean of the points before it."""

    options: Mapping[str, Check] = {
        "momentum": _checks.below_one,
        "nesterov": _checks.flag,
        "average": _checks.flag,
        "weight_decay": _checks.nonnegative,
        "maximize": _checks.flag,
    }
    state = (MOMENTUM_BUFFER, X, MEAN_OFFSET)
    averaging = RunningMean()
    kernel = "sgd"
    first_move = 0.1

    def read_options(self, group: Group) -> Options:
        weight_decay = float(group["weight_decay"])
        return Options(
            momentum=float(group["momentum"]),
            weight_decay=weight_decay,
            decays=weight_decay != 0.0,
            nesterov=bool(group["nesterov"]),
            maximize=bool(group["maximize"]),
        )

    def state_for(self, group: Group, dtype: torch.dtype) -> tuple[StateSpec, ...]:
        specs = (MOMENTUM_BUFFER,) if group["momentum"] else ()
        if group["average"]:
            return (*specs, X, MEAN_OFFSET)
        return (*specs, X) if dtype.itemsize < 4 else specs

    def is_rowwise(self, group: Group) -> bool:
        return not (group["momentum"] or group["weight_decay"] or group["average"])

    def coefficients(
        self, ops: Arithmetic, settings: Settings, unit: ClipUnit
    ) -> tuple[Coefficients, Record]:
        options: Options = settings.options
        clip = unit.clip
        weight = edit_tolerance = averaged_from = 0.0
        if settings.averages:
            averaged_from = unit.scalars.averaged_from  # a restart sets k back, and leaves this
            averaged_from = ops.where(averaged_from > unit.k, 0.0, averaged_from)
            window = unit.k - averaged_from
            # The last point also counts once for each step that the tensor missed.
            weight = (ops.minimum(unit.scalars.missed, window) + 1.0) / (window + 1.0)
            move = settings.lr * unit.recent_rms / ops.maximum(1.0 - options.momentum, SMALLEST)
            edit_tolerance = edits.TOLERANCE_IN_STEPS * move
        coefficients = Coefficients(
            bound=clip.bound,
            divisor=clip.divisor,
            factor=ops.where(options.maximize, -clip.factor, clip.factor),
            lr=settings.lr,
            momentum=options.momentum,
            nesterov=ops.where(options.nesterov, 1.0, 0.0),
            weight_decay=options.weight_decay,
            weight=weight,
            edit_tolerance=edit_tolerance,
        )
        return coefficients, self.Scalars(0.0, averaged_from)

    def update(
        self, old: Columns, coefficients: Coefficients, settings: Settings, out: Columns
    ) -> dict[str, Tensor]:
        new, options, momentum = {}, settings.options, coefficients.momentum
        x = old["x"] if "x" in old else old["param"]
        direction = clipped(old["grad"], coefficients, settings).to(x.dtype)
        if options.decays:
            direction.addcmul_(x, coefficients.weight_decay)
        if "momentum_buffer" in old:
            destination = out.get("momentum_buffer")
            buffer = torch.addcmul(direction, old["momentum_buffer"], momentum, out=destination)
            new["momentum_buffer"] = buffer
            direction = direction.addcmul_(buffer, momentum) if options.nesterov else buffer
        destination = out.get("param")
        new["param"] = torch.addcmul(x, direction, coefficients.lr, value=-1, out=destination)
        if "x" in old:
            new["x"] = new["param"]
        if "mean_offset" in old:
            offset, moved = old["mean_offset"], x - new["x"]
            moved.addcmul_(offset, coefficients.weight, value=-1)
            new["mean_offset"] = torch.add(moved, offset, out=out.get("mean_offset"))
        return new
