"""Switching the parameters between training and averaged weights, and restarting a method.

Switching modes never changes SSTM's ``y`` and ``z``, or SGD's running mean. An *edit* is a change
that the user makes to a parameter. One made in train mode is saved by eval() and restored by
train(); one made in eval mode stays in the parameter. Only the next step *adopts* an edit, by
changing the state to match. So swapping other weights in and back leaves the run as it was.

Showing the averaged weights needs no memory. So eval() first does all that may run out of it, and
train() shows them again if it runs out. A Ctrl-C once either has begun to write ends in train mode.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from .. import _torch_compat
from .._backends.host import place, to_number
from .._backends.torch_ops import flat
from .._matrix.rule import WHITENED
from .._matrix.state import is_whitened
from .._methods import edits, packing
from .._methods.arithmetic import LARGEST, ON_HOST, Scalar, replaced
from .._methods.clipping import Norms, recent_element_rms
from .._methods.consensus import Consensus
from .._methods.rule import (
    ABSENT,
    FROZEN,
    UPDATED,
    Bucket,
    ClipUnit,
    Group,
    Rule,
    State,
    clip_for,
    is_elementwise,
    state_dtype,
)
from .._methods.threshold import HEADROOM, History, StepScale, Thresholds
from .._torch_compat import local_view
from . import records
from .atomic import complete
from .options import read_settings
from .param_state import ParamStates
from .records import layout_of
from .state_tensors import (
    IN_TRAIN_MODE,
    NO_COPY,
    PENDING_EDIT,
    TRAINING_WEIGHTS,
    copy_like,
    host_scalars,
    local_columns,
    saved_training_weights,
    written_point,
)

# What eval mode shows of an edit that no step has adopted: the values of `PENDING_EDIT`.
AS_IT_IS, CORRECTED_AVERAGE = 1, 2

# If the norm of all edits together exceeds this many steps' length, the weights were replaced, as
# by a load. A smaller change is taken for a projection.
REPLACED_FROM_STEPS = 1.2


class Averaged(NamedTuple):
    """A parameter that has averaged weights."""

    group: Group
    param: Tensor
    whole: Tensor  # see `ParamStates.whole`
    state: State


class Switch:
    """One change of mode."""

    def __init__(self, optimizer: Optimizer, states: ParamStates) -> None:
        self._rule, self._states, self._run = states.run.rule, states, states.run
        self._every = [
            Averaged(group, param, states.whole(param), state)
            for group, param, state in states.stateful(optimizer)
            if TRAINING_WEIGHTS in state
        ]
        self._model_numel = sum(tensor.whole.numel() for tensor in self._every)

    def show_averaged(self, on_projection: Callable[[Tensor, State], None], averages: bool) -> None:
        """Save the training weights in the state, and if it ``averages`` show the averaged ones."""
        rule = self._rule
        # Most training weights can be computed again, so eval mode takes no more memory.
        copies = [
            None if _is_unedited(rule, tensor) else copy_like(tensor.whole, tensor.whole)
            for tensor in self._every
        ]
        pairs = zip(self._every, copies, strict=True)
        edited, is_replaced = self._find_edits(
            [tensor for tensor, copy in pairs if copy is not None]
        )
        shown: list[tuple[Tensor | None, int]] = []  # None stands for the averaged weights
        for (_, param, whole, state), copy in zip(self._every, copies, strict=True):
            weights, values = local_view(whole), None
            pending = AS_IT_IS if param in edited else 0
            if not averages or self._run.idle.is_frozen(param):
                values = weights
            elif pending and is_replaced:
                values = self._with_replacements(weights, state)
            elif pending:
                values = _corrected_average(rule, weights, state, edited[param])
                pending = CORRECTED_AVERAGE
                on_projection(weights, state)
            shown.append((values, NO_COPY if copy is None else pending))
        try:
            for tensor, copy, (values, pending) in zip(self._every, copies, shown, strict=True):
                tensor.state.update({TRAINING_WEIGHTS: copy, PENDING_EDIT: pending})
                if values is None:
                    _write_averaged(rule, tensor)
                else:
                    local_view(tensor.whole).copy_(values)
            self._states.note_writes(tensor.param for tensor in self._every)
            self._run.record["training"] = False
        except BaseException:
            saved = [None if copy is None else local_view(copy) for copy in copies]
            complete(partial(self._enter_train_mode, saved))
            raise

    def show_training_weights(self) -> None:
        """Undo `show_averaged`, except for the elements that were edited in eval mode."""
        saved = list(map(self._training_weights, self._every))
        try:
            complete(partial(self._enter_train_mode, saved))
        except Exception:  # no memory to compute a tensor's training weights
            for tensor, values in zip(self._every, saved, strict=True):
                if values is None and not self._run.record["training"]:
                    _write_averaged(self._rule, tensor)
            raise

    def restart_average_if_replaced(self) -> None:
        """Begin the averages again if other weights were loaded, with the step sizes as they are.

        Otherwise a run that is given its own averaged weights every few steps would stall: each
        time it loses its lead over them, and a long average hardly moves without one.
        """
        rule, (edited, is_replaced) = self._rule, self._find_edits(self._every)
        if not is_replaced:
            return
        k = to_number(records.count(self._run.record, "stage_steps"))
        for group, param, whole, state in self._every:
            if param in edited and isinstance(group["clip"], str):
                weights, columns = local_view(whole), local_columns(rule, state)
                if _is_most(_is_edited(rule, weights, state)):
                    rule.averaging.begin_at(columns, weights)
                    fields = records.layout_of(rule).tensor
                    age = k - fields.read([state])[0]["joined_at"]
                    fields.write([state], rule.averaging.scalars_at_beginning(age))

    def _with_replacements(self, weights: Tensor, state: State) -> Tensor:
        """Return the averaged weights, except for the elements that the user has replaced."""
        averaged = written_point(self._rule, state, training=False)
        changed = _is_edited(self._rule, weights, state)
        if _is_most(changed):  # so an element that is merely near its old value is new too
            if self._run.model_was_loaded:
                return weights
            iterate = written_point(self._rule, state, training=True)
            changed = edits.is_edited(weights, iterate, averaged, weights.dtype)
        return weights.where(changed, averaged)

    def _find_edits(self, among: list[Averaged]) -> tuple[dict[Tensor, Any], bool]:
        """Return the edited parameters with their coefficients, and whether they were replaced."""
        edited, edit_sq, step_sq = {}, 0.0, 0.0
        for tensor in among:
            if size_sq := _edit_size_sq(self._rule, tensor.whole, tensor.state):
                edited[tensor.param] = coefficients = self._last_coefficients(tensor)
                edit_sq += size_sq
                step_sq += local_view(tensor.whole).numel() * _one_step(coefficients) ** 2
        is_large = edit_sq > REPLACED_FROM_STEPS**2 * step_sq
        return edited, is_large or self._run.model_was_loaded

    def _enter_train_mode(self, training_weights: list[Tensor | None]) -> None:
        """``None`` stands for the weights that the state gives."""
        pairs = list(zip(self._every, training_weights, strict=True))
        for tensor, values in pairs:  # these need memory, so they come first
            if values is None:
                local_view(tensor.whole).copy_(written_point(self._rule, tensor.state, True))
        for tensor, values in pairs:
            if values is not None:
                local_view(tensor.whole).copy_(values)
            tensor.state.update(IN_TRAIN_MODE)
        self._states.note_writes(tensor.param for tensor in self._every)
        self._run.record["training"] = True

    def _training_weights(self, tensor: Averaged) -> Tensor | None:
        rule, state, weights = self._rule, tensor.state, local_view(tensor.whole)
        has_copy, pending = state[PENDING_EDIT] != NO_COPY, max(state[PENDING_EDIT], 0)
        if has_copy and state[TRAINING_WEIGHTS] is None:  # the state was made in eval mode
            return weights
        averaged = written_point(rule, state, training=False)
        if not has_copy and _are_equal(weights, averaged):
            return None
        saved = saved_training_weights(rule, state, weights.dtype)
        if _are_equal(weights, saved) or (not pending and _are_equal(weights, averaged)):
            return saved if has_copy else weights
        saved, unedited = saved.to(weights.dtype), saved
        if pending:  # to put the averaged weights back takes the edit back
            iterate = written_point(rule, state, training=True)
            unedited = iterate.where(_is_edited(rule, saved, state), saved)
        found = unedited.where(
            (weights == averaged.to(weights.dtype)) & (weights != saved), weights
        )
        if pending != CORRECTED_AVERAGE:
            return found
        # An element that was taken for a jump shows its edit, so the tolerance need not be known.
        coefficients = replaced(self._last_coefficients(tensor), edit_tolerance=math.inf)
        shown = _corrected_average(rule, saved, state, coefficients)
        return found.where(edits.is_edited(weights, shown, averaged, weights.dtype), saved)

    def _last_coefficients(self, tensor: Averaged) -> Any:
        """Return the coefficients of a step that met the last gradient's norm again."""
        rule, (group, _, param, state), layout = self._rule, tensor, records.layout_of(self._rule)
        (of_tensor,), (of_run,) = layout.tensor.read([state]), layout.run.read([self._run.record])
        # A schedule may end just below zero.
        lr = max(float(group["lr"]), 0.0)
        clip = float(group["clip"]) if isinstance(group.get("clip"), Tensor) else group.get("clip")
        settings = read_settings(rule, {**group, "lr": lr, "clip": clip})
        per_tensor = settings.mode == "tensor" or state[records.LATE]
        numbers = of_tensor if per_tensor and settings.auto_threshold else of_run
        history = History._make(numbers[name] for name in History._fields)
        numel = param.numel() if per_tensor else self._model_numel
        norm = min(of_run["grad_norm"], LARGEST) * math.sqrt(numel / self._model_numel)
        norms, typical = Norms(max_abs=norm, scaled_sum_sq=1.0, numel=numel), history.typical_norm
        k = to_number(records.count(self._run.record, "stage_steps")) - of_tensor["joined_at"]
        scale = StepScale(typical, HEADROOM * typical)
        thresholds = Thresholds(scale.limit, math.inf, scale, history)
        clipping = clip_for(ON_HOST, rule, settings, k, norms, thresholds)
        rms = recent_element_rms(ON_HOST, norms, typical, clipping, settings.mode)
        unit = ClipUnit(k, norms, history, scale, False, clipping, host_scalars(rule, state), rms)
        unit.highest_lr = of_run["highest_lr"]
        if rule.has_consensus:
            unit.consensus = Consensus._make(map(of_run.get, Consensus._fields))
        source = WHITENED if is_whitened(state) else rule
        return source.coefficients(ON_HOST, settings, unit)[0]


def _write_averaged(rule: Rule, tensor: Averaged) -> None:
    """Put the averaged weights into the parameter, with no temporary tensor."""
    state, weights = tensor.state, local_view(tensor.whole)
    first, *rest = (local_view(state[n]) for n in rule.averaging.averaged_terms if n in state)
    if rest:
        torch.add(first, *rest, out=weights)
    else:
        weights.copy_(first)


def _corrected_average(rule: Rule, weights: Tensor, state: State, coefficients: Any) -> Tensor:
    """Return the averaged weights as they will be once the next step has adopted the edits."""
    columns = {**local_columns(rule, state), "param": weights.to(state_dtype(weights.dtype))}
    iterate, averaged = (written_point(rule, state, training) for training in (True, False))
    adopted = rule.averaging.adopt_edits(columns, coefficients, weights.dtype)
    corrected: Any = rule.averaging.averaged(columns | adopted)
    if _is_pruned(weights, iterate, edits.is_edited(weights, iterate, averaged, weights.dtype)):
        corrected = corrected.masked_fill(weights == 0, 0.0)
    # Just after a restart there is nothing to average, so the edited weights are shown.
    return weights.where(iterate.to(weights.dtype) == averaged.to(weights.dtype), corrected)


def _is_pruned(weights: Tensor, iterate: Tensor, edited: Tensor) -> bool:
    """Say whether the edits only set elements to zero, and are no clamp from one side."""
    zeroed = iterate[edited]
    is_clamp = any((sign * weights >= 0).all() and (sign * zeroed < 0).all() for sign in (1, -1))
    return not is_clamp and not weights[edited].any()


def _is_most(edited: Tensor) -> bool:
    """Say whether a whole tensor was replaced. Some elements may happen to get their old values."""
    return bool(2 * edited.sum() > edited.numel())


def _is_unedited(rule: Rule, tensor: Averaged) -> bool:
    return _are_equal(local_view(tensor.whole), written_point(rule, tensor.state, training=True))


def _are_equal(weights: Tensor, other: Tensor) -> bool:
    return weights.is_meta or (type(weights) is Tensor and weights.equal(other.to(weights.dtype)))


def _is_edited(rule: Rule, weights: Tensor, state: State) -> Tensor:
    iterate, averaged = (written_point(rule, state, training) for training in (True, False))
    edited = edits.is_edited(weights, iterate, averaged, weights.dtype)
    if packing.PACKED.name in state:  # the weights of an older checkpoint come from an unrounded z
        slack = (iterate - averaged).abs_().mul_(packing.LEAD_PRECISION)
        edited &= edits.is_edited(
            weights, iterate + (weights - iterate).clamp_(-slack, slack), averaged, weights.dtype
        )
    return edited


def _edit_size_sq(rule: Rule, param: Tensor, state: State) -> float:
    """Return the squared distance from the iterate, which is 0 only if nothing was edited."""
    weights, iterate = local_view(param), written_point(rule, state, training=True)
    if _are_equal(weights, iterate):
        return 0.0
    edited = _is_edited(rule, weights, state)
    if not edited.any():
        return 0.0
    return max(torch.where(edited, weights - iterate, 0.0).square_().sum().item(), 1e-300)


def _one_step(coefficients: Any) -> float:
    return min(getattr(coefficients, "edit_tolerance", 0.0), LARGEST) / edits.TOLERANCE_IN_STEPS


# Starting a method again: on schedule, by hand, or for a tensor that returns to the run.


@torch.no_grad()
def restart_after_step(rule: Rule, buckets: list[Bucket], due: Scalar) -> None:
    """Restart from the averaged weights if ``due``: ``True``, or a flag on the device."""
    for bucket in buckets:
        for role in sorted({UPDATED, *bucket.roles.values()} - {ABSENT}):
            if due is True and role == UPDATED:
                _restart_in_place(rule, bucket)
            else:
                restart_bucket(rule, bucket, role, due=due)


@torch.no_grad()
def restart_bucket(
    rule: Rule, bucket: Bucket, role: int, *, training: bool = True, due: Scalar = True
) -> None:
    """Restart the tensors of one role from their averaged weights, or if frozen where they are.

    Elements that were edited start from the edit.
    """
    dtype, names = bucket.tensors[0].dtype, bucket.columns.keys() - {"grad"}
    fields, scalars = layout_of(rule).tensor, {}
    if role != UPDATED and training:
        table = fields.gather(bucket.states, bucket.tensors[0].device, state_dtype(dtype))
        scalars = dict(zip(fields.names, table.unbind(), strict=True))
    for part in flat.parts(bucket, bucket.places(role), names, is_elementwise(rule)):
        old = flat.Joined(part)
        point = averaged = rule.averaging.averaged(old)
        if averaged is not None and role != UPDATED:
            written = rule.averaging.iterate(old, flat.Spread(part, scalars)) if training else point
            assert written is not None
            edited = edits.is_edited(old["param"], written, averaged, dtype)
            point = old["param"].where(edited, written if role == FROZEN else averaged)
        point = old["param"] if point is None else point
        new = {"param": point}
        for spec in rule.state:
            if spec.name in old and spec.initial != "uniform":
                new[spec.name] = point if spec.initial == "weights" else point.new_zeros(())
        old.commit(new, due if due is True else place(due, point))


def _restart_in_place(rule: Rule, bucket: Bucket) -> None:
    """Restart tensors that were updated a moment ago, and so cannot have been edited since.

    Unlike `restart_bucket` it makes no temporary tensor, so a fused step allocates nothing.
    """
    columns = bucket.selected(bucket.places(), bucket.columns)
    if not columns["param"]:
        return
    terms = [name for name in rule.averaging.averaged_terms if name in columns]
    first, *others = terms or ["param"]
    for name in others:
        _torch_compat.foreach_add_(columns[first], columns[name])
    specs = [spec for spec in rule.state if spec.name in columns]
    for name in ("param", *(spec.name for spec in specs if spec.initial == "weights")):
        if name != first:
            _torch_compat.foreach_copy_(columns[name], columns[first])
    for spec in specs:
        if spec.initial == "zeros":
            _torch_compat.foreach_zero_(columns[spec.name])
