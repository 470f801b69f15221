"""One parameter's state tensors: making them, and following a move or a cast of the model."""

from typing import Any

import torch
from torch import Tensor

from .._methods import packing
from .._methods.packing import PACKED
from .._methods.rule import Rule, State, StateSpec, state_dtype
from .._torch_compat import is_dtensor, local_view, real_shape
from .records import layout_of

# A state with averaged weights has these keys in either mode, since loading a flattened state dict
# fills only the keys that are there. In train mode they are None and 0; see modes.py.
TRAINING_WEIGHTS, PENDING_EDIT = "training_weights", "pending_edit"
IN_TRAIN_MODE = {TRAINING_WEIGHTS: None, PENDING_EDIT: 0}
NO_COPY = -1  # as `PENDING_EDIT`: there is none, and the state gives the training weights exactly
WIDTH = 64  # of a parameter's saved scalars; those that no field uses yet are 0
# FSDP1 takes any vector for a shard of the parameter, so there each is saved under its own key.
FSDP1_KEYS = dict.fromkeys(f"scalar_{i}" for i in range(WIDTH))


def tensors_in(rule: Rule, state: State) -> list[StateSpec]:
    """Return the declarations of the rule's tensors that a state has, in either mode."""
    specs = [*rule.state, StateSpec(TRAINING_WEIGHTS)]
    return [spec for spec in specs if state.get(spec.name) is not None]


def shape_of(spec: StateSpec, param: Tensor) -> tuple[int, ...]:
    """Return the shape of a state tensor."""
    return tuple(param.shape if spec.shape is None else spec.shape(real_shape(param)))


def new_tensor(spec: StateSpec, param: Tensor) -> Tensor:
    """Return unset state for this parameter: on its device, in at least float32."""
    if spec.shape is None:
        return torch.empty_like(param, dtype=_dtype_of(spec, param))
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
    if spec is PACKED:
        local_view(tensor).fill_(packing.first_word(value))
        return tensor
    return tensor.fill_(complex(value, value) if tensor.is_complex() else value)


def local_columns(rule: Rule, state: State) -> dict[str, Tensor]:
    """Return this rank's part of the rule's state tensors."""
    columns = {spec.name: local_view(state[spec.name]) for spec in rule.state if spec.name in state}
    if PACKED.name in columns:
        columns["z"] = packing.lead_in(columns[PACKED.name]).add_(columns["y"])
    return columns


def host_scalars(rule: Rule, state: State) -> Any:
    """Return a parameter's `Rule.Scalars`."""
    (numbers,) = layout_of(rule).tensor.read([state])
    return rule.Scalars._make(map(numbers.get, rule.Scalars._fields))


def written_point(rule: Rule, state: State, training: bool) -> Any:
    """Return this rank's part of the training or the averaged weights, if the state can tell."""
    if training:
        return rule.averaging.iterate(local_columns(rule, state), host_scalars(rule, state))
    terms = rule.averaging.averaged_terms
    return rule.averaging.averaged(
        {name: local_view(state[name]) for name in terms if name in state}
    )


def saved_training_weights(rule: Rule, state: State, dtype: torch.dtype) -> Tensor:
    """Return this rank's part of what eval mode has put aside, for a parameter of this dtype."""
    if state[PENDING_EDIT] == NO_COPY:
        return written_point(rule, state, training=True).to(dtype)
    return local_view(state[TRAINING_WEIGHTS])


def follow_parameter(rule: Rule, param: Tensor, state: State, training: bool) -> None:
    """Give the state its parameter's device, precision and layout, which a user may change."""
    specs = tensors_in(rule, state)
    for spec in specs:
        if tuple(state[spec.name].shape) != shape_of(spec, param):
            raise RuntimeError(
                f"a parameter changed shape from {tuple(state[spec.name].shape)} to "
                f"{tuple(param.shape)}; use optimizer.select_rows, "
                "delete optimizer.state[parameter], or build a new optimizer"
            )
    if PACKED in rule.state:
        packing.convert(state, packs=param.dtype in packing.DTYPES)
        specs = tensors_in(rule, state)
    for spec in specs:
        old = state[spec.name]
        suits = (old.dtype, old.device) == (_dtype_of(spec, param), param.device)
        if not suits or (spec.shape is None and old.stride() != _dense_strides(param)):
            state[spec.name] = new_tensor(spec, param).copy_(old)
    if specs and state["epsilon"] != (epsilon := torch.finfo(param.dtype).eps):
        _undo_cast(local_view(param), written_point(rule, state, training), state["epsilon"])
        state["epsilon"] = epsilon


def _dtype_of(spec: StateSpec, param: Tensor) -> torch.dtype:
    if spec is PACKED:
        return packing.words_for(param)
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
