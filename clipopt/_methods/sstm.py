"""clipped-SSTM: Algorithm 1 of Gorbunov, Danilova and Gasnikov (2020).

Gradients move ``z``. The averaged weights ``y`` are a weighted mean of ``z``, and the training
weights ``x`` lie between the two.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from . import edits, initialisation, packing
from .arithmetic import SMALLEST, Arithmetic, Record, Scalar
from .clipping import bounded_norm
from .packing import PACKED
from .rule import (
    Averaging,
    Check,
    ClipUnit,
    Columns,
    Controller,
    Group,
    NewTensor,
    NoState,
    Observation,
    Rule,
    Settings,
    State,
    StateSpec,
    clipped,
)
from .threshold import HEADROOM, AutoThreshold

# The step size of ``ClippedSSTM(clip="auto")``, from the furthest distance ``r`` of the run.
#
# A gradient of typical norm moves ``z`` by ``3·r/n^0.6`` at its ``n``-th update. Taking a step size
# from a distance is the idea of DoG (Ivgi, Hinder and Carmon, 2023).

FIRST_RADIUS = 2e-3  # times 1 + the norm of the weights
STEP_OVER_RADIUS = 3.0
STEP_DECAY = 0.6  # above 1/2, or noise alone would make the radius and the step feed each other
TRAINED_CEILING = 1e-3  # on a trained model's move, times 1 + the norm of the weights


class DistanceController(Controller):
    """It keeps ``r`` as `History.radius`."""

    distance_from = "origin"
    lr_is_upper_limit = True

    def next_radius(
        self, ops: Arithmetic, radius: Scalar, distance: Scalar, y_norm: Scalar
    ) -> Scalar:
        return ops.maximum(ops.where(radius > 0.0, radius, FIRST_RADIUS * (1.0 + y_norm)), distance)

    def step_size(
        self, ops: Arithmetic, state: "Scalars", seen: Observation
    ) -> tuple[Scalar, NoState]:
        move = STEP_OVER_RADIUS * seen.unit.history.radius / seen.num_updates**STEP_DECAY
        ceiling = TRAINED_CEILING * (1.0 + seen.unit.history.result_norm)
        move = ops.where(state.init_score < 0.0, ops.minimum(move, ceiling), move)
        return ops.minimum(seen.lr, move / seen.typical_norm), NoState()


# Adam's diagonal scaling: divide each element by the running RMS of its clipped gradients.

# In units in which a typical gradient has norm 1. A first step overwrites the initial value.
SECOND_MOMENT = StateSpec("second_moment", "uniform")
# Added to each square. It keeps the divisor above zero and out of the slow subnormal range.
SECOND_MOMENT_FLOOR = 1e-16
OUTLIER_RATIO = 10.0
ELEMENT_HEADROOM = 100.0  # wide, because an element that is rarely nonzero is far above its RMS


def moment_share(ops: Arithmetic, unit: ClipUnit) -> Scalar:
    """Return this gradient's share of the second moments."""
    return 1.0 / ops.maximum(unit.history.norm_count, 1.0)


def limit_on_elements(ops: Arithmetic, unit: ClipUnit, usual_norm: Scalar) -> Scalar:
    """Return how many times its RMS an element may be.

    Clipping the norm is not enough: what is left of an outlier still dwarfs the small elements.
    """
    is_outlier = bounded_norm(ops, unit.norms) > OUTLIER_RATIO * usual_norm
    limit = ops.where(is_outlier, HEADROOM, ELEMENT_HEADROOM)
    return ops.where(unit.history.norm_count > 1.0, limit, math.inf)


def divide_by_rms(grad: Tensor, old: Columns, coefficients: "Coefficients", out: Columns) -> Tensor:
    """Limit and divide a gradient in place, and return the new second moment.

    The gradient is clipped, and in units of its typical norm.
    """
    # With ``out`` the coefficients are on the host, where looking at one costs no host sync.
    if not out or coefficients.element_limit.item() < math.inf:
        # On some CPUs, torch's rsqrt is several times faster than its sqrt.
        limit = torch.div(coefficients.element_limit, old["second_moment"].rsqrt())
        grad.clamp_(-limit, limit)
    share = coefficients.one_minus_beta2
    squares = torch.addcmul(share.new_full((), 1).mul_(coefficients.moment_floor), grad, grad)
    second_moment = torch.lerp(old["second_moment"], squares, share, out=out.get("second_moment"))
    grad.mul_(torch.rsqrt(second_moment, out=squares))
    return second_moment


# The state and the update.

Y, Z = StateSpec("y", "weights", needs=("z",)), StateSpec("z", "weights", needs=("y",))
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
    averaged_from: Scalar = 0.0  # the step at which its average last began again
    init_score: Scalar = 0.0  # below 0 if most of the weights that began with it were trained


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
    typical_grad_norm: Scalar  # this and the next three are the preconditioner's
    one_minus_beta2: Scalar
    element_limit: Scalar
    moment_floor: Scalar
    rounding_step: Scalar  # the step count modulo `packing.PERIOD`
    last_weight: Scalar  # this and the next two serve to adopt edits
    last_lookahead: Scalar
    edit_tolerance: Scalar
    lr_has_effect: Scalar
    # AutoSSTM reports these two, which no kernel reads.
    cosine: Scalar = 0.0  # with the last gradient; 0 if either has no direction
    effective_lr: Scalar = 0.0


def paper_step_size(lr: Scalar, k: Scalar) -> Scalar:
    """Return ``α_{k+1} = (k+2)/(2aL)``, where ``lr = 1/(aL)``."""
    return lr * (k + 2.0) / 2.0


def paper_weight(k: Scalar, missed: Scalar = 0.0) -> Scalar:
    """Return ``w_k = α_{k+1}/A_{k+1}``, with the ``α`` of any missed steps added to this one's."""
    return (missed + 1.0) * (2.0 * k + 4.0 - missed) / ((k + 1.0) * (k + 4.0))


def last_weight(ops: Arithmetic, unit: ClipUnit) -> Scalar:
    """Return the ``w`` of a tensor's last update. Before its first, the lookahead is 0."""
    last_k = ops.maximum(unit.k - unit.scalars.averaged_from - unit.scalars.missed - 1.0, 0.0)
    return paper_weight(last_k * (unit.scalars.lookahead > 0.0))


class SimilarTriangles(Averaging):
    """The averaged weights are ``y``, and the training weights are ``y + lookahead·(z − y)``."""

    averaged_terms = ("y",)

    def is_on(self, group: Group) -> bool:
        return True

    def iterate(self, state: Columns, scalars: Any) -> Tensor:
        return _between(state, scalars.lookahead)

    def last_iterate(self, old: Columns, coefficients: Coefficients) -> Tensor:
        return _between(old, coefficients.last_lookahead)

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
        jumps = edits.is_jump(old, x, y, coefficients.edit_tolerance)
        restarts = edited & (held | jumps)
        new = {"y": param.where(restarts, new_y), "z": param.where(restarts, z + z_change)}
        if "origin" in old:
            # The distance from `origin` sets the step size, so it must not include a user's jump.
            new["origin"] = old["origin"] + change * jumps
        return new

    def begin_at(self, state: Columns, weights: Tensor) -> None:
        if "origin" in state:  # the distance so far stays as it is
            state["origin"].add_(weights - state["y"])
        state["y"].copy_(weights)
        if PACKED.name in state:
            state[PACKED.name].bitwise_and_(packing.MOMENT_MASK)
        else:
            state["z"].copy_(weights)


class SSTM(Rule):
    """``z ← z − α·clip(g, B/α)``, ``y ← y + w_k·(z − y)``, ``x ← y + w_{k+1}·(z − y)``."""

    options: Mapping[str, Check] = {
        "precondition": _checks.flag,
        "weight_decay": _checks.nonnegative,
        "maximize": _checks.flag,
        "pretrained": _checks.flag_or_none,
    }
    state: tuple[StateSpec, ...] = (Y, Z, ORIGIN, SECOND_MOMENT)
    Scalars: Any = Scalars
    kernel = "sstm"
    averaging = SimilarTriangles()
    controller: Controller = DistanceController()

    def read_options(self, group: Group) -> Record:
        weight_decay = float(group["weight_decay"])
        return Options(
            weight_decay=weight_decay,
            decays=weight_decay != 0.0,
            maximize=bool(group["maximize"]),
            precondition=bool(group["precondition"]),
        )

    def auto_threshold(self, group: Group) -> AutoThreshold | None:
        # The second moments are kept in units of the typical norm, even at a fixed threshold.
        return self.threshold if group["precondition"] else super().auto_threshold(group)

    def state_for(self, group: Group, dtype: torch.dtype) -> tuple[StateSpec, ...]:
        if group["precondition"]:
            return self.state
        return (Y, Z, ORIGIN) if isinstance(group["clip"], str) else (Y, Z)

    def first_scalars(self, tensors: Sequence[NewTensor]) -> list[State]:
        automatic = [new for new in tensors if isinstance(new.group["clip"], str)]
        scores = [initialisation.init_score(new) * math.prod(new.shape) for new in automatic]
        on_device = [score for score in scores if isinstance(score, Tensor)]
        total = sum(s.to(on_device[0].device) if isinstance(s, Tensor) else s for s in scores)
        chosen = {None: total, True: -1.0, False: 1.0}
        return [{"init_score": chosen[new.group["pretrained"]]} for new in tensors]

    def fixed_threshold(self, ops: Arithmetic, settings: Settings, k: Scalar) -> Scalar:
        return settings.clip / ops.maximum(paper_step_size(settings.lr, k), SMALLEST)

    def coefficients(
        self, ops: Arithmetic, settings: Settings, unit: ClipUnit
    ) -> tuple[Coefficients, Record]:
        options: Options = settings.options
        old: Scalars = unit.scalars
        clip, k, missed = unit.clip, unit.k, old.missed
        # A restart sets k back, and leaves the scalars.
        averaged_from = ops.where(old.averaged_from > k, 0.0, old.averaged_from)
        window = k - averaged_from
        step_size, lookahead = paper_step_size(settings.lr, k), paper_weight(window + 1.0)
        typical, lr_has_effect, controller_state = 1.0, True, self.controller.State()
        if settings.auto_threshold is not None:
            typical = _typical_grad_norm(ops, settings, unit)
        if settings.auto:
            # Count the steps that moved z: with weight decay all, and otherwise those whose
            # gradient was not zero, which `strides` counts.
            num_updates = ops.where(options.decays, k + 1.0, ops.maximum(unit.history.strides, 1.0))
            seen = Observation(unit, step_size, num_updates, typical)
            step_size, controller_state = self.controller.step_size(ops, old, seen)
            lr_has_effect = step_size >= seen.lr
            lookahead = ops.maximum(lookahead, MIN_LOOKAHEAD)
        weight = paper_weight(window, ops.minimum(missed, window))
        move = (weight + lookahead) * step_size * unit.recent_rms
        one_minus_beta2 = element_limit = 0.0
        if settings.auto_threshold is not None:  # as it is with second moments
            # Each second moment is about 1/numel, so this keeps the step's typical length.
            root = ops.sqrt(ops.maximum(unit.norms.numel, 1.0))
            usual = unit.scale.usual if settings.auto else unit.history.typical_norm
            step_size = ops.where(options.precondition, step_size / root, step_size)
            one_minus_beta2 = moment_share(ops, unit)
            element_limit = limit_on_elements(ops, unit, usual)
        sign = ops.where(options.maximize, -1.0, 1.0)
        coefficients = Coefficients(
            bound=clip.bound,
            divisor=clip.divisor,
            factor=sign * clip.factor,
            weight_decay=sign * options.weight_decay,
            shrinkage=0.0,
            step_size=step_size,
            weight=weight,
            lookahead=lookahead,
            typical_grad_norm=typical,
            one_minus_beta2=one_minus_beta2,
            element_limit=element_limit,
            moment_floor=SECOND_MOMENT_FLOOR,
            rounding_step=0.0,
            last_weight=last_weight(ops, unit),
            last_lookahead=old.lookahead,
            edit_tolerance=edits.TOLERANCE_IN_STEPS * move,
            lr_has_effect=lr_has_effect,
        )
        scalars = 0.0, lookahead, averaged_from, old.init_score
        return coefficients, self.Scalars(*scalars, *controller_state)

    def update(
        self, old: Columns, coefficients: Coefficients, settings: Settings, out: Columns
    ) -> dict[str, Tensor]:
        new, grad = {}, old["grad"]
        if settings.options.decays:
            # The threshold falls to 0 over a run. Decay is scaled down along with the gradient, or
            # it would come to outweigh it.
            grad = torch.addcmul(grad, old["param"], coefficients.weight_decay)
        if "second_moment" in old:
            typical = coefficients.typical_grad_norm
            direction = clipped(grad, coefficients, settings, scale=typical)
            new["second_moment"] = divide_by_rms(direction, old, coefficients, out)
            step_size = coefficients.step_size * typical
        else:
            direction, step_size = clipped(grad, coefficients, settings), coefficients.step_size
        z = old["z"]
        if settings.options.shrinks:
            z = torch.addcmul(z, z, coefficients.shrinkage, value=-1, out=out.get("z"))
        new["z"] = torch.addcmul(z, direction, step_size, value=-1, out=out.get("z"))
        new["y"] = torch.lerp(old["y"], new["z"], coefficients.weight, out=out.get("y"))
        if PACKED.name in old:
            dither = packing.dither_at(coefficients.rounding_step)
            new[PACKED.name] = packing.pack(new["z"] - new["y"], new["second_moment"], dither)
            new["z"] = packing.lead_in(new[PACKED.name]).add_(new["y"])
        new["param"] = _between(new, coefficients.lookahead, out.get("param"))
        return new


def _between(state: Columns, lookahead: Scalar, out: Tensor | None = None) -> Tensor:
    """Return ``y + lookahead·(z − y)``."""
    y, z = state["y"], state["z"]
    if PACKED.name not in state:
        return torch.lerp(y, z, lookahead, out=out)
    # Rounded as the kernels do it, so that eval mode need keep no copy of the training weights.
    return torch.add(y, (z - y).mul_(lookahead), out=out)


def _typical_grad_norm(ops: Arithmetic, settings: Settings, unit: ClipUnit) -> Scalar:
    """Return the typical norm of a clipped, decayed gradient; this one is not far above it."""
    norm, largest = ops.maximum(bounded_norm(ops, unit.norms), SMALLEST), unit.clip.threshold
    if settings.mode == "value":
        largest = largest * ops.sqrt(unit.norms.numel)
    decay = settings.options.weight_decay * unit.history.result_norm
    decay = ops.where(settings.options.decays, decay, 0.0)
    if settings.auto:
        norm = ops.minimum(norm, largest)
        # Rare events take long steps, but a run of them is a change of scale.
        of_run = ops.where(unit.history.norm_streak > 2.0, norm, 0.0)
        return ops.maximum(unit.scale.divisor(ops, norm), of_run) + decay
    typical = ops.maximum(unit.history.typical_norm, norm / HEADROOM) + decay
    return ops.maximum(ops.where(norm > largest, largest * (typical / norm), typical), SMALLEST)
