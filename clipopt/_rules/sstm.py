"""clipped-SSTM: Algorithm 1 of Gorbunov, Danilova and Gasnikov (2020).

Gradients move ``z``. The result ``y`` is a weighted mean of ``z``, and the training weights ``x``
lie between the two.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._formulas import automatic
from .._formulas.arithmetic import SMALLEST, Arithmetic, Scalar
from .._formulas.clipping import bounded_norm
from . import edits, preconditioner
from .preconditioner import SECOND_MOMENT
from .rule import Check, Columns, Group, Row, Rule, Settings, StateSpec, clipped

Y, Z = StateSpec("y", "weights"), StateSpec("z", "weights")
ORIGIN = StateSpec("origin", "weights")  # distance is measured from here
MIN_LOOKAHEAD = 0.2  # with clip="auto"


class Options(NamedTuple):
    """A group's options, besides the clipping."""

    weight_decay: Scalar
    decays: bool
    maximize: bool
    precondition: bool
    shrinks: bool = False


class Scalars(NamedTuple):
    """The numbers in a parameter's state."""

    missed: Scalar = 0.0
    lookahead: Scalar = 0.0


class Coefficients(NamedTuple):
    """The scalars of one update."""

    bound: Scalar
    divisor: Scalar
    factor: Scalar
    weight_decay: Scalar  # added to the gradient
    shrinkage: Scalar  # decoupled decay: the share of z that a step takes away
    step_size: Scalar
    weight: Scalar  # z's share of the new y
    lookahead: Scalar  # z's share of the new x
    typical_grad_norm: Scalar  # this and the next two are the preconditioner's
    one_minus_beta2: Scalar
    element_limit: Scalar
    last_weight: Scalar  # this and the next two serve to adopt edits
    last_lookahead: Scalar
    edit_tolerance: Scalar
    lr_has_effect: Scalar


def paper_step_size(lr: Scalar, k: Scalar) -> Scalar:
    """Return ``α_{k+1} = (k+2)/(2aL)``, where ``lr = 1/(aL)``."""
    return lr * (k + 2.0) / 2.0


def paper_weight(k: Scalar, missed: Scalar = 0.0) -> Scalar:
    """Return ``w_k = α_{k+1}/A_{k+1}``, with the ``α`` of any missed steps added to this one's."""
    return (missed + 1.0) * (2.0 * k + 4.0 - missed) / ((k + 1.0) * (k + 4.0))


def last_weight(ops: Arithmetic, row: Row) -> Scalar:
    """Return the ``w`` of a tensor's last update. Before its first, the lookahead is 0."""
    last_k = ops.maximum(row.k - row.scalars.missed - 1.0, 0.0)
    return paper_weight(last_k * (row.scalars.lookahead > 0.0))


class SSTM(Rule):
    """``z ← z − α·clip(g, B/α)``, ``y ← y + w_k·(z − y)``, ``x ← y + w_{k+1}·(z − y)``."""

    options: ClassVar[Mapping[str, Check]] = {
        "precondition": _checks.flag,
        "weight_decay": _checks.nonnegative,
        "maximize": _checks.flag,
    }
    state: ClassVar[tuple[StateSpec, ...]] = (Y, Z, ORIGIN, SECOND_MOMENT)
    Scalars: ClassVar[Any] = Scalars
    result_terms = ("y",)
    saved_iterate = "x"
    saves_iterate_always = True
    kernel = "sstm"
    lr_is_upper_limit: ClassVar[bool] = True
    distance_from: ClassVar[str | None] = "origin"

    def read_options(self, group: Group) -> Any:
        weight_decay = float(group["weight_decay"])
        return Options(
            weight_decay=weight_decay,
            decays=weight_decay != 0.0,
            maximize=group["maximize"],
            precondition=group["precondition"],
        )

    def needs_history(self, group: Group) -> bool:
        return group["precondition"]

    def averages(self, group: Group) -> bool:
        return True

    def state_for(self, group: Group, dtype: torch.dtype) -> tuple[StateSpec, ...]:
        if group["precondition"]:
            return self.state
        return (Y, Z, ORIGIN) if isinstance(group["clip"], str) else (Y, Z)

    def fixed_threshold(self, ops: Arithmetic, settings: Settings, k: Scalar) -> Scalar:
        return settings.clip / ops.maximum(paper_step_size(settings.lr, k), SMALLEST)

    def coefficients(self, ops: Arithmetic, settings: Settings, row: Row) -> Any:
        own, clip, k, missed = settings.own, row.clip, row.k, row.scalars.missed
        step_size, lookahead = paper_step_size(settings.lr, k), paper_weight(k + 1.0)
        typical, lr_has_effect = 1.0, True
        if settings.keeps_history:
            typical = _typical_grad_norm(ops, settings, row)
        if settings.auto:
            # Decay moves z even when the gradient is zero.
            moves = k + 1.0 if own.decays else ops.maximum(row.history.strides, 1.0)
            found = automatic.target_step_norm(row.history.radius, moves) / typical
            lr_has_effect, step_size = step_size < found, ops.minimum(step_size, found)
            lookahead = ops.maximum(lookahead, MIN_LOOKAHEAD)
        weight = paper_weight(k, ops.minimum(missed, k))
        move = (weight + lookahead) * step_size * row.recent_rms
        one_minus_beta2 = element_limit = 0.0
        if own.precondition:
            # Each second moment is about 1/numel, so this keeps the step's typical length.
            step_size = step_size / ops.sqrt(ops.maximum(row.norms.numel, 1.0))
            one_minus_beta2 = preconditioner.one_minus_beta2(ops, row)
            element_limit = preconditioner.element_limit(ops, row)
        return Coefficients(
            bound=clip.bound,
            divisor=clip.divisor,
            factor=-clip.factor if own.maximize else clip.factor,
            weight_decay=-own.weight_decay if own.maximize else own.weight_decay,
            shrinkage=0.0,
            step_size=step_size,
            weight=weight,
            lookahead=lookahead,
            typical_grad_norm=typical,
            one_minus_beta2=one_minus_beta2,
            element_limit=element_limit,
            last_weight=last_weight(ops, row),
            last_lookahead=row.scalars.lookahead,
            edit_tolerance=edits.TOLERANCE_IN_STEPS * move,
            lr_has_effect=lr_has_effect,
        )

    def update(
        self, old: Columns, coefficients: Coefficients, settings: Settings, out: Columns
    ) -> dict[str, Tensor]:
        new, grad = {}, old["grad"]
        if settings.own.decays:
            # The threshold B/α falls to 0, so decay that did not shrink with g would win.
            grad = torch.addcmul(grad, old["param"], coefficients.weight_decay)
        if "second_moment" in old:
            typical = coefficients.typical_grad_norm
            direction = clipped(grad, coefficients, settings, unit=typical)
            new["second_moment"] = preconditioner.precondition(direction, old, coefficients, out)
            step_size = coefficients.step_size * typical
        else:
            direction, step_size = clipped(grad, coefficients, settings), coefficients.step_size
        z = old["z"]
        if settings.own.shrinks:
            z = torch.addcmul(z, z, coefficients.shrinkage, value=-1, out=out.get("z"))
        new["z"] = torch.addcmul(z, direction, step_size, value=-1, out=out.get("z"))
        new["y"] = torch.lerp(old["y"], new["z"], coefficients.weight, out=out.get("y"))
        new["param"] = torch.lerp(new["y"], new["z"], coefficients.lookahead, out=out.get("param"))
        return new

    def iterate(self, state: Columns, scalars: Any) -> Tensor:
        return torch.lerp(state["y"], state["z"], scalars.lookahead)

    def last_iterate(self, old: Columns, coefficients: Coefficients) -> Tensor:
        return torch.lerp(old["y"], old["z"], coefficients.last_lookahead)

    def adopt_edits(
        self, old: Columns, coefficients: Coefficients, dtype: torch.dtype
    ) -> dict[str, Tensor]:
        param, y, z = old["param"], old["y"], old["z"]
        weight, lookahead = coefficients.last_weight, coefficients.last_lookahead
        x = self.last_iterate(old, coefficients)
        edited = edits.is_edited(param, x, y, dtype)
        change = torch.where(edited, param - x, 0.0)
        # Redo the last step with the z that leads to the edited x. Then y is a weighted mean of
        # edited points, and so stays inside any convex set that they are projected onto.
        z_change = change / (weight + lookahead - weight * lookahead)
        new_y = y + weight * z_change
        # An element that is held at a bound comes back to its y. Make that exact.
        slack = y.abs().add_(z.abs()).mul_(4 * torch.finfo(y.dtype).eps)
        held = ((param - new_y).abs_() <= slack) | (param == y.to(dtype))
        jumps = edits.is_jump(param, x, y, coefficients.edit_tolerance) & ~held
        restarts = edited & (held | jumps)
        new = {"y": param.where(restarts, new_y), "z": param.where(restarts, z + z_change)}
        if "origin" in old:
            # A jump is no distance travelled.
            new["origin"] = old["origin"] + change * jumps
        return new


def _typical_grad_norm(ops: Arithmetic, settings: Settings, row: Row) -> Scalar:
    """Return the typical norm of a clipped, decayed gradient; this one is at most 3 times it."""
    norm, largest = ops.maximum(bounded_norm(ops, row.norms), SMALLEST), row.clip.threshold
    if settings.mode == "value":
        largest = largest * ops.sqrt(row.norms.numel)
    typical = ops.maximum(row.history.typical_norm, norm / automatic.HEADROOM)
    if settings.own.decays:
        typical = typical + settings.own.weight_decay * row.history.result_norm
    return ops.maximum(ops.where(norm > largest, largest * (typical / norm), typical), SMALLEST)
