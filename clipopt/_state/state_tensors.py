"""One parameter's state tensors: making them, and following a move or a cast of the model."""

from typing import Any

import torch
from torch import Tensor

from .._backends.host import to_number
from .._interfaces.preconditioner import Preconditioner
from .._interfaces.rule import Rule
from .._interfaces.tensors import State, StateSpec, state_dtype
from .._torch_compat import is_dtensor
from .buckets import local_view

SHOWN = "shown"  # in eval mode, the parameter's values, if they are not just the averaged weights


def declared_tensors(rule: Rule) -> dict[str, StateSpec]:
    """Return every tensor that the rule may keep for a parameter, in either mode."""
    specs = [*rule.state, StateSpec(rule.averaging.saved_iterate), StateSpec(SHOWN)]
    return {spec.name: spec for spec in specs}


def preconditioner_of(rule: Rule, state: State) -> Preconditioner | None:
    """Return the preconditioner that a parameter has state for, if any."""
    candidates = rule.preconditioners.values()
    return next((candidate for candidate in candidates if candidate.counter in state), None)


def drop_saved_weights(rule: Rule, state: State) -> None:
    """Remove what only eval mode keeps."""
    state.pop(rule.averaging.saved_iterate, None)
    state.pop(SHOWN, None)


def shape_of(spec: StateSpec, param: Tensor) -> tuple[int, ...]:
    """Return the shape of a state tensor."""
    return tuple(param.shape if spec.shape is None else spec.shape(real_shape(param)))


def real_shape(param: Tensor) -> torch.Size:
    """Return the shape that a rule sees, in which a complex number is a pair of reals."""
    return torch.Size([*param.shape, 2]) if param.is_complex() else param.shape


def new_tensor(spec: StateSpec, param: Tensor) -> Tensor:
    """Return unset state for this parameter: on its device, in at least float32."""
    if spec.shape is None:
        return torch.empty_like(param, dtype=state_dtype(param.dtype))
    if is_dtensor(param):
        raise ValueError(f"the state {spec.name} has its own shape, so it cannot be sharded")
    return local_view(param).new_empty(shape_of(spec, param), dtype=_dtype_of(spec, param))


def copy_like(param: Tensor, values: Tensor) -> Tensor:
    """Return a copy of the values with the layout of this parameter's state."""
    return new_tensor(StateSpec("copy"), param).copy_(values.detach())


def initial_tensor(spec: StateSpec, param: Tensor, weights: Tensor, model_numel: int) -> Tensor:
    """Return the first value of a state tensor."""
    tensor = new_tensor(spec, param)
    if spec.initial == "weights":
        return tensor.copy_(weights.detach())
    value = 1.0 / max(model_numel, 1) if spec.initial == "uniform" else 0.0
    return tensor.fill_(complex(value, value) if tensor.is_complex() else value)


def local_columns(rule: Rule, state: State) -> dict[str, Tensor]:
    """Return this rank's part of the rule's state tensors."""
    return {spec.name: local_view(state[spec.name]) for spec in rule.state if spec.name in state}


def host_scalars(rule: Rule, state: State) -> Any:
    """Return the rule's numbers in a parameter's state."""
    return rule.Scalars._make(to_number(state[name]) for name in rule.Scalars._fields)


def written_point(rule: Rule, state: State, training: bool) -> Tensor | None:
    """Return what the optimizer last wrote to this rank's part of the parameter, if it knows."""
    columns = local_columns(rule, state)
    if training:
        return rule.averaging.iterate(columns, host_scalars(rule, state))
    return local_view(state[SHOWN]) if SHOWN in state else rule.averaging.averaged(columns)


def follow_parameter(rule: Rule, param: Tensor, state: State, training: bool) -> None:
    """Give the state its parameter's device, precision and layout, which a user may change."""
    # ZeroRedundancyOptimizer, and pickle, install saved state without load_state_dict.
    rule.packing.unpack(state)
    specs = [spec for name, spec in declared_tensors(rule).items() if name in state]
    for spec in specs:
        if tuple(state[spec.name].shape) != shape_of(spec, param):
            raise RuntimeError(
                f"a parameter changed shape from {tuple(state[spec.name].shape)} to "
                f"{tuple(param.shape)}; delete optimizer.state[parameter], or build a new optimizer"
            )
    for spec in specs:
        old = state[spec.name]
        suits = (old.dtype, old.device) == (_dtype_of(spec, param), param.device)
        if not suits or (spec.shape is None and old.stride() != _dense_strides(param)):
            state[spec.name] = new_tensor(spec, param).copy_(old)
    if specs and state["epsilon"] != (epsilon := torch.finfo(param.dtype).eps):
        _undo_cast(local_view(param), written_point(rule, state, training), state["epsilon"])
        state["epsilon"] = epsilon


def _dtype_of(spec: StateSpec, param: Tensor) -> torch.dtype:
    # A rule sees a complex parameter as pairs of reals, so state of another shape is real.
    return state_dtype(param.dtype if spec.shape is None else param.dtype.to_real())


def _dense_strides(param: Tensor) -> tuple[int, ...]:
    if param.is_contiguous() or is_dtensor(param):
        return param.stride()
    return torch.empty_like(param, device="meta").stride()


def _undo_cast(param: Tensor, written: Tensor | None, old_epsilon: float) -> None:
    """Give a parameter that was cast the digits that it now has room for. A cast is no edit."""
    if written is not None:
        dtypes = torch.bfloat16, torch.float16, torch.float32, torch.float64
        old_dtype = next(dtype for dtype in dtypes if torch.finfo(dtype).eps == old_epsilon)
        slack = written.abs() * (2 * torch.finfo(torch.float32).eps)
        low, high = ((written + margin).to(old_dtype).to(param.dtype) for margin in (-slack, slack))
        param.copy_(written.where((low <= param) & (param <= high), param))
