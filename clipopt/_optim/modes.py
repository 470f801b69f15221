"""Train mode and eval mode: the training weights or the result in the parameters.

A switch never changes ``y``, ``z`` or a mean. An edit stays in the weights that are put aside, and
only a step adopts it. So weights that are swapped in and back leave the run as it was.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._backends.backend import State, to_number
from .._formulas.arithmetic import LARGEST, ON_HOST
from .._formulas.automatic import HEADROOM, History, Thresholds
from .._formulas.clipping import Norms
from .._formulas.consensus import Consensus
from .._rules import edits, whitening
from .._rules.rule import Group, Rule, state_dtype
from .buckets import local_view
from .options import read_settings
from .param_state import ParamStates
from .run_state import Run
from .state_tensors import SHOWN, copy_like, host_scalars, local_columns, written_point
from .step import decide_row

# Edits that are longer in all than this many steps are no projection: the weights were replaced.
REPLACED_FROM_STEPS = 1.2

RENORMALISED = (
    "weights are scaled to unit norm between steps, and a preconditioned step, like Adam's, then "
    "settles away from the constrained optimum; normalise inside forward() instead, or subtract "
    "each gradient's component along its weights before step()"
)
PROJECTED = (
    'weights are changed between steps, and with precondition="matrix" a projection such as a '
    "clamp settles away from the constrained optimum; put those weights in a group with "
    'precondition="diagonal"'
)


def show_result(rule: Rule, optimizer: Optimizer, states: ParamStates, run: Run) -> None:
    """Put the training weights aside, and write the result to the parameters."""
    every = [
        (group, param, states.whole(param), state)
        for group, param, state in states.stateful(optimizer)
        if any(name in state for name in rule.result_terms)
    ]
    model_numel = sum(whole.numel() for _, _, whole, _ in every)
    edited, edit_sq, step_sq = {}, 0.0, 0.0
    for group, param, whole, state in every:
        if size_sq := _edit_size_sq(rule, whole, state):
            edited[param] = own = _last_coefficients(rule, group, whole, state, model_numel)
            edit_sq += size_sq
            step_sq += local_view(whole).numel() * _one_step(own) ** 2
    replaced = edit_sq > REPLACED_FROM_STEPS**2 * step_sq
    for _, param, whole, state in every:
        weights, result = local_view(whole), rule.result(local_columns(rule, state))
        assert result is not None
        shown = result
        if run.idle.is_frozen(param):
            shown = weights.clone()
        elif param in edited and replaced:
            shown = weights.where(_is_edited(rule, weights, state), result)
        elif param in edited:
            shown = _corrected_result(rule, weights, state, edited[param])
            if "second_moment" in state and _has_unit_norm(weights):
                run.warn_once(RENORMALISED)
            elif whitening.STEPS in state:
                run.warn_once(PROJECTED)
        # Where the iterate is computed from the state, only a copy gives it back bit for bit.
        if param in edited or rule.saves_iterate_always:
            state[rule.saved_iterate] = copy_like(whole, whole)
        weights.copy_(shown)
        if shown is not result:
            state[SHOWN] = copy_like(whole, whole)
    states.note_writes(param for _, param, _, _ in every)


def show_training_weights(rule: Rule, optimizer: Optimizer, states: ParamStates) -> None:
    """Undo `show_result`, except for the elements that were edited in eval mode."""
    for _, param, state in list(states.stateful(optimizer)):
        shown = written_point(rule, state, training=False)
        if shown is not None:
            weights = local_view(states.whole(param))
            iterate = written_point(rule, state, training=True)
            result = rule.result(local_columns(rule, state))
            assert iterate is not None
            assert result is not None
            # A distributed checkpoint loads only the keys that a new optimizer has.
            saved = local_view(state.get(rule.saved_iterate, iterate))
            edited = iterate.where(weights == result.to(weights.dtype), weights)
            weights.copy_(saved.where(weights == shown.to(weights.dtype), edited))
            drop_saved_weights(rule, state)
            states.note_writes([param])


def drop_saved_weights(rule: Rule, state: State) -> None:
    """Remove what only eval mode keeps."""
    state.pop(rule.saved_iterate, None)
    state.pop(SHOWN, None)


def _corrected_result(rule: Rule, weights: Tensor, state: State, coefficients: Any) -> Tensor:
    """Return the result as the next step will have it, once that step has adopted the edits."""
    columns = {**local_columns(rule, state), "param": weights.to(state_dtype(weights.dtype))}
    iterate, result = written_point(rule, state, training=True), rule.result(columns)
    corrected = rule.result(columns | rule.adopt_edits(columns, coefficients, weights.dtype))
    assert iterate is not None
    assert result is not None
    assert corrected is not None
    # Just after a restart there is nothing to average, and the edit is the result.
    return weights.where(iterate.to(weights.dtype) == result.to(weights.dtype), corrected)


def _has_unit_norm(weights: Tensor) -> bool:
    """Say whether the whole tensor, or each of its rows or columns, has a norm of 1."""
    matrix = weights.reshape(len(weights) if weights.dim() else 1, -1).float()
    slack = 4 * torch.finfo(weights.dtype).resolution
    candidates = (matrix.reshape(1, -1), matrix, matrix.t())
    return any(it.shape[1] > 1 and (it.norm(dim=1) - 1).abs().max() < slack for it in candidates)


def _is_edited(rule: Rule, weights: Tensor, state: State) -> Tensor:
    iterate, result = written_point(rule, state, True), rule.result(local_columns(rule, state))
    assert iterate is not None
    assert result is not None
    return edits.is_edited(weights, iterate, result, weights.dtype)


def _edit_size_sq(rule: Rule, param: Tensor, state: State) -> float:
    """Return the squared distance from the iterate, which is 0 only if nothing was edited."""
    weights, iterate = local_view(param), written_point(rule, state, training=True)
    assert iterate is not None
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
    settings.whitens = whitening.STEPS in state
    per_tensor = settings.mode == "tensor" or "joined_at" in state
    holder = state if per_tensor and settings.keeps_history else record
    history = History._make(to_number(holder.get(name, 0.0)) for name in History._fields)
    numel = param.numel() if per_tensor else model_numel
    norm = min(to_number(record["grad_norm"]), LARGEST) * math.sqrt(numel / model_numel)
    norms = Norms(max_abs=norm, scaled_sum_sq=1.0, numel=numel)
    typical = history.typical_norm
    thresholds = Thresholds(HEADROOM * typical, math.inf, typical, False, history, None)
    return decide_row(
        ON_HOST,
        rule,
        settings,
        k=float(to_number(record["stage_steps"]) - to_number(state.get("joined_at", 0))),
        norms=norms,
        own=thresholds,
        scalars=host_scalars(rule, state),
        clipped_by=(norms, thresholds),
        last_norm=norm,
        consensus=Consensus(lookahead_scale=to_number(record.get("lookahead_scale", 1.0))),
    )[1]
