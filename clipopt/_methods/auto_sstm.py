"""`AutoSSTM`: SSTM's state, update and kernel, with coefficients that need no tuning.

_methods/step_size.py finds each tensor's step size, and _methods/consensus.py the momentum.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import torch

from .. import _checks
from . import clipping, consensus, edits, initialisation, packing, sstm
from .arithmetic import Arithmetic, Scalar, join_records
from .clipping import bounded_norm
from .rule import (
    Check,
    ClipUnit,
    Controller,
    Group,
    NewTensor,
    Observation,
    Settings,
    State,
    StateSpec,
)
from .step_size import TravelController
from .threshold import CORRUPT_FROM, HEADROOM, AutoThreshold

# After this many outliers in a row, each further one drops a share of the averaging window.
NEW_DATA_STREAK = 6.0
NEW_DATA_DROPPED = 0.3  # less at a high momentum, where z is far from y
NEW_DATA_COSINE = 0.35
# Until the lr of some group has reached this, each is taken for a rate that was meant for AdamW.
LEAST_MULTIPLIER = 0.09
MOMENT_FLOOR = 1e-24  # so low that gradients of 1e-8 of their neighbours' still take a full step
SPARSE_BELOW = 1 / 8  # the share of a gradient's elements that are not zero


class Options(NamedTuple):
    """A group's options, besides the clipping."""

    momentum: Scalar
    weight_decay: Scalar
    shrinks: bool
    maximize: bool
    max_step_size: Scalar
    planned_lr: Scalar  # the peak of a torch scheduler, or 0
    decays: bool = False  # the decay is not added to the gradient


class RuleScalars(NamedTuple):
    """The numbers in a parameter's state, besides the controller's."""

    missed: Scalar = 0.0
    lookahead: Scalar = 0.0
    weight: Scalar = 1.0
    window: Scalar = 0.0  # the number of steps that y averages
    mean_grad_sq: Scalar = 0.0  # the sum of the second moments, over the typical norm squared
    is_sparse: Scalar = 0.0  # 1 if the last gradient whose zeros were counted was sparse
    direction_0: Scalar = 0.0  # the last gradient's sketch, scaled to length 1
    direction_1: Scalar = 0.0
    direction_2: Scalar = 0.0
    direction_3: Scalar = 0.0


Scalars = join_records("Scalars", RuleScalars, TravelController.State)


def _positive_or_none(name: str, value: object) -> float | None:
    return None if value is None else _checks.positive(name, value)


class WindowedAverage(sstm.SimilarTriangles):
    """``y`` averages over a window of steps, which can shrink."""

    def scalars_at_beginning(self, k: Scalar) -> State:
        return {"window": 0.0, "noise_sq": 0.0}


class AutoSSTM(sstm.SSTM):
    """``z ← z − η·(g/√v + weight_decay·z)``, with ``g`` clipped and ``η`` from the controller."""

    state = (
        sstm.Y,
        sstm.Z._replace(needs=("y", "second_moment")),
        sstm.SECOND_MOMENT,
        packing.PACKED,
    )
    Scalars = Scalars
    kernel, averaging = "sstm", WindowedAverage()
    threshold = AutoThreshold(first_headroom=1.5)
    controller: Controller = TravelController()
    has_consensus = True
    options: Mapping[str, Check] = {
        "momentum": _checks.below_one,
        "weight_decay": _checks.nonnegative,
        "precondition": partial(_checks.one_of, choices=("diagonal", "matrix")),
        "maximize": _checks.flag,
        "max_step_size": _positive_or_none,
        "pretrained": _checks.flag_or_none,
    }

    def read_options(self, group: Group) -> Options:
        weight_decay = float(group["weight_decay"])
        max_step_size = _positive_or_none("max_step_size", group["max_step_size"])
        return Options(
            momentum=float(group["momentum"]),
            weight_decay=weight_decay,
            shrinks=weight_decay != 0.0,
            maximize=bool(group["maximize"]),
            max_step_size=max_step_size or math.inf,
            planned_lr=_planned_lr(group),
        )

    def state_for(self, group: Group, dtype: torch.dtype) -> tuple[StateSpec, ...]:
        return (sstm.Y, packing.PACKED) if dtype in packing.DTYPES else self.state[:-1]

    def whitens(self, group: Group) -> bool:
        return self.options["precondition"]("precondition", group["precondition"]) == "matrix"

    def first_scalars(self, tensors: Sequence[NewTensor]) -> list[State]:
        matrices = sum(len(new.shape) > 1 for new in tensors)
        return [
            {
                "matrices": matrices * (len(new.shape) > 1),
                "init_score": initialisation.init_score(new),
            }
            for new in tensors
        ]

    def moment_share(self, ops: Arithmetic, unit: ClipUnit, is_sparse: Scalar) -> Scalar:
        """Return this gradient's share of the second moments, ``1 − β₂``."""
        return sstm.moment_share(ops, unit)

    def averages_briefly(self, is_sparse: Scalar) -> Scalar:
        """Say whether to halve the averaging window. Rows first used late would lag in ``y``."""
        return is_sparse

    def coefficients(
        self, ops: Arithmetic, settings: Settings, unit: ClipUnit
    ) -> tuple[sstm.Coefficients, RuleScalars]:
        options: Options = settings.options
        clip, old = unit.clip, unit.scalars
        is_sparse = _is_sparse(ops, unit, old.is_sparse > 0.0)
        norm = bounded_norm(ops, unit.norms)
        has_gradient, clipped_norm = norm > 0.0, ops.minimum(norm, clip.threshold)
        typical = unit.scale.divisor(ops, clipped_norm)
        one_minus_beta2 = self.moment_share(ops, unit, is_sparse) * has_gradient
        grad_sq = (clipped_norm / typical) ** 2
        moment_sum = old.mean_grad_sq + one_minus_beta2 * (grad_sq - old.mean_grad_sq)

        window = _window(ops, unit)
        weight = sstm.paper_weight(ops.where(has_gradient, window, unit.k))
        # The weight of two steps, 1 − (1 − w)², halves the averaging window.
        weight = ops.where(self.averages_briefly(is_sparse), weight * (2.0 - weight), weight)
        lookahead = unit.consensus.lookahead_scale * (1.0 - options.momentum)
        # Training weights that lag behind z make two players circle each other ever wider.
        release = unit.consensus.lookahead_scale * consensus.drift(ops, unit.consensus)
        of_momentum = lookahead + (1.0 - lookahead) * release
        lookahead = ops.maximum(of_momentum, sstm.paper_weight(window + 1.0))
        # For sparse gradients set x = z. Otherwise z overshoots in rows that are seldom used.
        lookahead = ops.where(is_sparse, 1.0, lookahead)

        seen = Observation(
            unit,
            lr=settings.lr,
            num_updates=unit.history.strides,
            typical_norm=typical,
            clipped_norm=clipped_norm,
            has_gradient=has_gradient,
            is_sparse=is_sparse,
            moment_sum=moment_sum,
            last_moment_sum=old.mean_grad_sq,
            averaging_weight=weight,
            lookahead=of_momentum,
            max_step_size=options.max_step_size,
            is_rate=ops.maximum(unit.highest_lr, options.planned_lr) < LEAST_MULTIPLIER,
        )
        lr, controller_state = self.controller.step_size(ops, old, seen)

        new = clipping.direction(ops, unit.norms)
        last = (old.direction_0, old.direction_1, old.direction_2, old.direction_3)
        # A limit on each element turns the gradient, so that a sample with one extreme feature
        # could not correct that feature's weight. Only a corrupt gradient gets it.
        limits_elements = (norm > CORRUPT_FROM * typical) & (unit.history.norm_count > 1.0)
        relative_rms = unit.recent_rms * ops.sqrt(unit.norms.numel) / typical
        sparse_flag = ops.where(is_sparse, 1.0, 0.0)
        coefficients = sstm.Coefficients(
            bound=clip.bound,
            divisor=clip.divisor,
            factor=ops.where(options.maximize, -clip.factor, clip.factor),
            weight_decay=0.0,
            shrinkage=ops.minimum(lr * options.weight_decay, 1.0),
            step_size=lr / typical,
            weight=weight,
            lookahead=lookahead,
            typical_grad_norm=typical,
            one_minus_beta2=one_minus_beta2,
            element_limit=ops.where(limits_elements, HEADROOM, math.inf),
            moment_floor=MOMENT_FLOOR,
            rounding_step=ops.real(unit.k % packing.PERIOD),
            last_weight=old.weight,
            last_lookahead=old.lookahead,
            edit_tolerance=edits.TOLERANCE_IN_STEPS * (weight + lookahead) * lr * relative_rms,
            lr_has_effect=True,
            cosine=new[0] * last[0] + new[1] * last[1] + new[2] * last[2] + new[3] * last[3],
            effective_lr=lr,
        )
        next_window = window + has_gradient
        scalars = RuleScalars(0.0, lookahead, weight, next_window, moment_sum, sparse_flag, *new)
        return coefficients, self.Scalars(*scalars, *controller_state)


def _planned_lr(group: Group) -> float:
    """Return the highest rate that a scheduler has noted in a group, if that is no host sync."""
    rates = (group.get(key, 0.0) for key in ("initial_lr", "max_lr"))
    return max(float(rate) if getattr(rate, "is_cpu", True) else 0.0 for rate in rates)


def _window(ops: Arithmetic, unit: ClipUnit) -> Scalar:
    """Return the number of steps that ``y`` averages, which shrinks when the data changes."""
    window, consensus = unit.scalars.window, unit.consensus
    # Large gradients that do not agree are noise, or a change of the loss's scale.
    is_new = (unit.history.norm_streak >= NEW_DATA_STREAK) & (consensus.agreement > NEW_DATA_COSINE)
    kept = 1.0 - ops.where(is_new, NEW_DATA_DROPPED * consensus.lookahead_scale, 0.0)
    # At a high momentum z is far from y. A window below 2/lookahead_scale would throw y there.
    least = ops.minimum(window, 2.0 / consensus.lookahead_scale)
    return ops.maximum(window * consensus.window_kept * kept, least)


def _is_sparse(ops: Arithmetic, unit: ClipUnit, was_sparse: Scalar) -> Scalar:
    """Say whether the gradient is sparse. Its zeros are counted only along with the distances."""
    is_counted = unit.distance_due & (unit.norms.nonzeros > 0.0)
    is_sparse = unit.norms.nonzeros < SPARSE_BELOW * unit.norms.numel
    return (is_counted & is_sparse) | (ops.not_(is_counted) & was_sparse)
