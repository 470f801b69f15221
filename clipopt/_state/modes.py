"""Train mode and eval mode: the training weights or the averaged ones in the parameters.

Switching modes never changes SSTM's ``y`` and ``z``, or SGD's running mean. An *edit* is a change
that the user makes to a parameter. One made in train mode is saved by eval() and restored by
train(); one made in eval mode stays in the parameter. Only the next step *adopts* an edit, by
changing the state to match. So swapping other weights in and back leaves the run as it was.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._backends.host import to_number
from .._formulas.arithmetic import LARGEST, ON_HOST
from .._formulas.auto_threshold import HEADROOM, History, Thresholds
from .._formulas.clipping import Norms, recent_element_rms
from .._interfaces.rule import Group, Rule, clip_for
from .._interfaces.scalars import ClipUnit
from .._interfaces.tensors import State, state_dtype
from .._rules import edits
from . import records
from .buckets import local_view
from .options import read_settings
from .param_state import ParamStates
from .run import Run
from .state_tensors import (
    SHOWN,
    copy_like,
    drop_saved_weights,
    host_scalars,
    local_columns,
    preconditioner_of,
    written_point,
)

# If the norm of all edits together exceeds this many steps' length, the weights were replaced, as
# by a load. A smaller change is taken for a projection.
REPLACED_FROM_STEPS = 1.2


def show_averaged(
    rule: Rule,
    optimizer: Optimizer,
    states: ParamStates,
    run: Run,
    on_projection: Callable[[Tensor, State], None],
) -> None:
    """Save the training weights in the state, and show the averaged ones."""
    every = [
        (group, param, states.whole(param), state)
        for group, param, state in states.stateful(optimizer)
        if any(name in state for name in rule.averaging.averaged_terms)
    ]
    model_numel = sum(whole.numel() for _, _, whole, _ in every)
    edited, edit_sq, step_sq = {}, 0.0, 0.0
    for group, param, whole, state in every:
        if size_sq := _edit_size_sq(rule, whole, state):
            edited[param] = _last_coefficients(rule, group, whole, state, model_numel)
            edit_sq += size_sq
            step_sq += local_view(whole).numel() * _one_step(edited[param]) ** 2
    replaced = edit_sq > REPLACED_FROM_STEPS**2 * step_sq
    for _, param, whole, state in every:
        weights, averaged = local_view(whole), _averaged(rule, local_columns(rule, state))
        shown = averaged
        if run.idle.is_frozen(param):
            shown = weights.clone()
        elif param in edited and replaced:
            shown = weights.where(_is_edited(rule, weights, state), averaged)
        elif param in edited:
            shown = _corrected_average(rule, weights, state, edited[param])
            on_projection(weights, state)
        # Where the iterate is computed from the state, only a copy gives it back bit for bit.
        if param in edited or rule.averaging.saves_iterate_always:
            state[rule.averaging.saved_iterate] = copy_like(whole, whole)
        weights.copy_(shown)
        if shown is not averaged:
            state[SHOWN] = copy_like(whole, whole)
    states.note_writes(param for _, param, _, _ in every)


def show_training_weights(rule: Rule, optimizer: Optimizer, states: ParamStates) -> None:
    """Undo `show_averaged`, except for the elements that were edited in eval mode."""
    for _, param, state in list(states.stateful(optimizer)):
        shown = written_point(rule, state, training=False)
        if shown is not None:
            weights = local_view(states.whole(param))
            iterate, averaged = _iterate(rule, state), _averaged(rule, local_columns(rule, state))
            # The saved copy is absent after a distributed checkpoint, which loads no new key.
            saved = local_view(state.get(rule.averaging.saved_iterate, iterate))
            edited = iterate.where(weights == averaged.to(weights.dtype), weights)
            weights.copy_(saved.where(weights == shown.to(weights.dtype), edited))
            drop_saved_weights(rule, state)
            states.note_writes([param])


def _corrected_average(rule: Rule, weights: Tensor, state: State, coefficients: Any) -> Tensor:
    """Return the averaged weights as they will be once the next step has adopted the edits."""
    columns = {**local_columns(rule, state), "param": weights.to(state_dtype(weights.dtype))}
    iterate, averaged = _iterate(rule, state), _averaged(rule, columns)
    adopted = rule.averaging.adopt_edits(columns, coefficients, weights.dtype)
    corrected = _averaged(rule, columns | adopted)
    # Just after a restart there is nothing to average, so the edited weights are shown.
    return weights.where(iterate.to(weights.dtype) == averaged.to(weights.dtype), corrected)


def _iterate(rule: Rule, state: State) -> Tensor:
    iterate = written_point(rule, state, training=True)
    assert iterate is not None
    return iterate


def _averaged(rule: Rule, columns: dict[str, Tensor]) -> Tensor:
    averaged = rule.averaging.averaged(columns)
    assert averaged is not None
    return averaged


def _is_edited(rule: Rule, weights: Tensor, state: State) -> Tensor:
    iterate, averaged = _iterate(rule, state), _averaged(rule, local_columns(rule, state))
    return edits.is_edited(weights, iterate, averaged, weights.dtype)


def _edit_size_sq(rule: Rule, param: Tensor, state: State) -> float:
    """Return the squared distance from the iterate, which is 0 only if nothing was edited."""
    weights, iterate = local_view(param), _iterate(rule, state)
    if weights.is_meta or (type(weights) is Tensor and weights.equal(iterate.to(weights.dtype))):
        return 0.0
    edited = _is_edited(rule, weights, state)
    if not edited.any():
        return 0.0
    return max(torch.where(edited, weights - iterate, 0.0).square_().sum().item(), 1e-300)


def _one_step(coefficients: Any) -> float:
    return min(getattr(coefficients, "edit_tolerance", 0.0), LARGEST) / edits.TOLERANCE_IN_STEPS


def _last_coefficients(
    rule: Rule, group: Group, param: Tensor, state: State, model_numel: int
) -> Any:
    """Return the coefficients that a step would have if it met the last gradient's norm again."""
    record = group["progress"]
    # A schedule may end just below zero.
    lr = max(float(group["lr"]), 0.0)
    clip = float(group["clip"]) if isinstance(group.get("clip"), Tensor) else group.get("clip")
    settings = read_settings(rule, {**group, "lr": lr, "clip": clip})
    per_tensor = settings.mode == "tensor" or records.CLOCK.is_in(state)
    holder = state if per_tensor and settings.auto_threshold else record
    history = History._make(to_number(holder.get(name, 0.0)) for name in History._fields)
    numel = param.numel() if per_tensor else model_numel
    norm = min(to_number(record["grad_norm"]), LARGEST) * math.sqrt(numel / model_numel)
    norms, typical = Norms(max_abs=norm, scaled_sum_sq=1.0, numel=numel), history.typical_norm
    k = float(to_number(record["stage_steps"]) - to_number(state.get("joined_at", 0)))
    thresholds = Thresholds(HEADROOM * typical, math.inf, typical, history)
    clipping = clip_for(ON_HOST, rule, settings, k, norms, thresholds)
    rms = recent_element_rms(ON_HOST, norms, typical, clipping, settings.mode)
    unit = ClipUnit(k, norms, history, typical, False, clipping, host_scalars(rule, state), rms)
    if rule.voting is not None:
        defaults = rule.voting.Consensus()._asdict()
        consensus = (to_number(record.get(name, default)) for name, default in defaults.items())
        unit.consensus = rule.voting.Consensus(*consensus)
    source = preconditioner_of(rule, state) or rule
    return source.coefficients(ON_HOST, settings, unit)[0]
