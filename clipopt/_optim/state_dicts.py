"""Writing and reading an optimizer's state dict. docs/weights.md describes the format.

``torch.distributed.checkpoint`` loads just the keys that a new optimizer's state dict has, so no
key may depend on how far a run has come, or on its mode.
"""

import json
from collections.abc import Collection, Iterable, Sequence
from copy import deepcopy
from itertools import chain
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from .. import _checks
from .._backends.host import to_numbers
from .._backends.table import COUNTS, SCALARS
from .._checks import StateDict, check_header, check_keys, header
from .._engine import records, state_tensors
from .._engine.options import COMMON_CHECKS, check_options, check_shared
from .._engine.param_state import ParamStates
from .._engine.ranks import any_on_meshes
from .._engine.records import RECORD, TensorReport
from .._engine.run import Absence, IdleLog, Run
from .._engine.state_tensors import (
    FSDP1_KEYS,
    IN_TRAIN_MODE,
    NO_COPY,
    PENDING_EDIT,
    TRAINING_WEIGHTS,
    WIDTH,
)
from .._matrix import state as matrix_state
from .._matrix.sharing import sharded
from .._methods import packing
from .._methods.packing import PACKED
from .._methods.rule import Group, Rule, State, StateSpec
from .._sharding_compat import is_fsdp1_flattened
from .._torch_compat import foreach_norm, is_dtensor, local_view
from . import migrations

# Schedulers write these, and may end outside the range that a step accepts.
SCHEDULED = ("lr", "momentum", "weight_decay")
HAS_NAN = "the state dict is damaged: its state holds a NaN. Resume from an earlier checkpoint"
OPTION_DROPPED = (
    "the checkpoint's options replace the optimizer's, so {0}={1!r} is now off. To switch it on, "
    "set group[{0!r}] = {1!r} in param_groups after loading"
)

Notes = StateDict
"""What a saved group has under `RECORD`, as JSON: the mode, the run's numbers by name, the names
of each parameter's scalars, and ``[place, steps, frozen]`` for each of its idle parameters."""


def notes_on_run(run: Run) -> Notes:
    """Return the notes that all groups have in common."""
    counts, numbers, tensor = records.layout_of(run.rule)
    of_run = counts.read([run.record])[0] | numbers.read([run.record])[0]
    saved = tensor.names[: -len(TensorReport._fields)]
    notes = {"training": run.record["training"], "run": of_run, "tensor_fields": saved}
    return notes | {"model": run.notes_on_model()}


def notes_as_text(notes: Notes, idle: IdleLog, params: list[Tensor]) -> str:
    """Return a group's notes as they are saved."""
    absent = [
        (i, *idle.absences[param]) for i, param in enumerate(params) if param in idle.absences
    ]
    return json.dumps({**notes, "idle": absent}, default=float)


def read_notes(saved: Any) -> Notes:
    """Return the notes of a saved group, or of the live record that a pickle or a wrapper kept."""
    try:
        notes = json.loads(saved) if isinstance(saved, str) else saved
    except json.JSONDecodeError as error:
        raise ValueError(f"the state dict is damaged: {RECORD} is no JSON ({error})") from None
    if isinstance(notes, dict) and COUNTS in notes:
        numbers = chain(*to_numbers([notes[COUNTS], notes[SCALARS]]))
        notes = {**notes, "run": dict(zip(notes["run_fields"], numbers, strict=True))}
    check_keys(notes, ["training", "run"], RECORD)
    check_keys(notes["run"], records.Progress._fields, "the run's record")
    _refuse_nan(notes["run"].values())
    return notes


def read_columns(rule: Rule, notes: Notes, saved: Sequence[Any]) -> list[tuple[Any, ...]]:
    """Return parameters' scalars in the order of today's fields. Each is a vector, or by name."""
    fields, columns = records.layout_of(rule).tensor, []
    names = notes.get("tensor_fields", fields.names)
    for numbers in to_numbers(list(saved)):
        if not isinstance(numbers, dict):
            if len(numbers) < len(names):
                raise ValueError(f"the state dict is incomplete: {SCALARS} is too short")
            numbers = dict(zip(names, numbers, strict=False))
        _refuse_nan(numbers.values())
        columns.append(fields.column(numbers))
    return columns


def absences_in(notes: Notes, params: list[Tensor]) -> dict[Tensor, Absence]:
    """Return the idle parameters of a group."""
    idle = notes.get("idle", ())
    return {params[i]: Absence(steps, frozen) for i, steps, frozen in idle if i < len(params)}


def saved_scalars(numbers: Iterable[float], device: torch.device, is_fsdp1: bool) -> State:
    """Return a parameter's scalars as they are saved."""
    padded = [*numbers, *[0.0] * WIDTH][:WIDTH]
    if is_fsdp1:
        return dict(zip(FSDP1_KEYS, padded, strict=True)) | {SCALARS: WIDTH}
    dtype = torch.float32 if device.type == "mps" else torch.float64
    # A full state dict wants all its tensors on one device.
    return {SCALARS: torch.tensor(padded, dtype=dtype, device="cpu").to(device, non_blocking=True)}


def check_group_sizes(saved: object, live: list[Group], name: str) -> None:
    """Raise unless these are saved groups, of as many parameters as the live ones."""
    if not isinstance(saved, list) or not saved or not all(isinstance(g, dict) for g in saved):
        raise ValueError(f"this is no state dict of {name}: it has no param_groups")
    for group in saved:
        check_keys(group, ["params"], "a group")
    saved_sizes, live_sizes = ([len(g["params"]) for g in groups] for groups in (saved, live))
    if saved_sizes != live_sizes:
        raise ValueError(
            f"the state dict has groups of {saved_sizes} parameters, the optimizer {live_sizes}"
        )


def check_saved_options(rule: Rule, group: Group, first: Group, names: Collection[str]) -> None:
    """Raise for a named option that a saved group lacks, or that no optimizer can have written."""
    names = [name for name in names if name in COMMON_CHECKS or name in rule.options]
    check_keys(group, names, "it")
    for name in filter(names.__contains__, SCHEDULED):
        _checks.require(isinstance(group[name], Real | Tensor), name, group[name], "a number")
    check_shared(check_options(rule, group, [n for n in names if n not in SCHEDULED]), first)


def write(
    optimizer: Optimizer, packed: StateDict, *, name: str, keeper: ParamStates, whole: bool
) -> None:
    """Finish the state dict that torch has packed. ``whole`` adds what other replicas hold."""
    run, states = keeper.run, packed["state"]
    notes, params = notes_on_run(run), dict[Any, Tensor]()
    for saved, group in zip(packed["param_groups"], optimizer.param_groups, strict=True):
        params |= dict(zip(saved["params"], group["params"], strict=True))
        for option in optimizer.defaults.keys() & saved.keys():
            # A scheduler may have written NumPy's numbers, which weights_only refuses.
            if type(saved[option]).__module__ == "numpy":
                saved[option] = saved[option].item()
        saved.update({**header(name), RECORD: notes_as_text(notes, run.idle, group["params"])})
        if not any(map(is_fsdp1_flattened, group["params"])):  # whose shapes vary by rank
            saved["shapes"] = [None if is_lazy(p) else list(p.shape) for p in group["params"]]
    keys = [key for key in params if SCALARS in states.get(key, ())]
    columns = records.layout_of(run.rule).tensor.read(states[key] for key in keys)
    for key, numbers in zip(keys, columns, strict=True):
        param = keeper.whole(params[key])
        scalars = map(numbers.__getitem__, notes["tensor_fields"])
        state = states[key] | saved_scalars(scalars, param.device, is_fsdp1_flattened(param))
        if state.get(TRAINING_WEIGHTS, param) is None:
            # Train mode needs none, but a distributed checkpoint is loaded into this very tensor.
            spare = state_tensors.new_tensor(StateSpec(TRAINING_WEIGHTS), param)
            is_unused = notes["training"]
            state[TRAINING_WEIGHTS] = spare.zero_() if is_unused else spare.copy_(param.detach())
            if state[PENDING_EDIT] == NO_COPY:
                dtype = local_view(param).dtype
                local_view(spare).copy_(
                    state_tensors.saved_training_weights(run.rule, states[key], dtype)
                )
                state[PENDING_EDIT] = 0
        if matrix_state.is_whitened(state):
            state = matrix_state.saved(param, state, run.ranks.replicas, whole)
        states[key] = state


class Loaded(NamedTuple):
    """A state dict that has passed every check, in the live layout."""

    groups: list[Group]  # with the live parameters
    states: dict[Tensor, State]
    idle: IdleLog
    on_model: Notes


def read(
    optimizer: Optimizer, saved: StateDict, *, name: str, keeper: ParamStates, copies: bool
) -> Loaded:
    """Check a state dict of any format, and change nothing. Its tensors are copied if asked."""
    check_group_sizes(saved.get("param_groups"), optimizer.param_groups, name)
    check_keys(saved, ["state"], "it")
    keeper.find_shared(optimizer)
    run, loaded, record = keeper.run, Loaded([], {}, IdleLog(), {}), None
    for live, group in zip(optimizer.param_groups, saved["param_groups"], strict=True):
        params, keys = live["params"], group["params"]
        group, states = migrations.migrate(group, [saved["state"].get(key) for key in keys])
        check_header(group, name, [RECORD])
        check_saved_options(run.rule, group, saved["param_groups"][0], optimizer.defaults)
        for shape, param in zip(group.pop("shapes", ()), params, strict=False):
            if shape is not None and not is_lazy(param):
                _check_shape(shape, param.shape)
        notes = read_notes(group[RECORD])
        loaded.on_model.update(notes.get("model", {}))
        record = record or records.new_record(run.rule, notes["training"], notes["run"])
        present = {p: dict(s) for p, s in zip(params, states, strict=True) if s is not None}
        columns = read_columns(run.rule, notes, list(map(_take_scalars, present.values())))
        for (param, state), column in zip(present.items(), columns, strict=True):
            state |= IN_TRAIN_MODE if notes["training"] and TRAINING_WEIGHTS in state else {}
            state |= FSDP1_KEYS if is_fsdp1_flattened(param) else {}
            state = _copy(state, param, keeper) if copies else state
            loaded.states[param] = {records.LATE: False, **state, SCALARS: column}
        loaded.idle.absences |= absences_in(notes, params)
        loaded.groups.append(
            {**group, RECORD: record, "params": params, "backend": live["backend"]}
        )
    loaded.idle.steps = records.count(loaded.groups[0][RECORD])
    if copies or run.ranks.zero is not None:
        _refuse_nan_tensors(loaded.states.values())
    if keeper.prepare_whitening(loaded.groups, loaded.states):
        run.warn_once(matrix_state.LOST)
    for live, group in zip(optimizer.param_groups, loaded.groups, strict=True):
        limit = live.get("max_step_size")
        if run.rule.whitens(live) and not run.rule.whitens(group):
            run.warn_once(OPTION_DROPPED.format("precondition", "matrix"))
        if limit is not None and group["max_step_size"] is None:
            run.warn_once(OPTION_DROPPED.format("max_step_size", limit))
    return loaded


def _take_scalars(state: State) -> Any:
    """Undo `saved_scalars`."""
    check_keys(state, [SCALARS] * ("epsilon" in state), "a parameter's state")
    saved = state.pop(SCALARS, {})
    return list(map(state.pop, FSDP1_KEYS)) if isinstance(saved, int) else saved


def _copy(saved: State, param: Any, keeper: ParamStates) -> State:
    state, held = {}, saved | dict.fromkeys(packing.CONTENTS if PACKED.name in saved else ())
    for spec in state_tensors.tensors_in(keeper.run.rule, saved):
        check_keys(held, ["epsilon", *spec.needs], "a parameter's state")
        values = saved[spec.name]
        shape = getattr(values, "shape", ())
        if not is_lazy(param):
            # Before memory was shared, each parameter had its own state.
            whole = param if shape == param.shape else keeper.whole(param)
            _check_shape(shape, state_tensors.shape_of(spec, whole))
            if is_dtensor(param) and not is_dtensor(values):
                values = sharded(values.to(param.device), param.device_mesh, param.placements)
            state[spec.name] = state_tensors.new_tensor(spec, whole).copy_(values.detach())
    return {key: state[key] if key in state else deepcopy(saved[key]) for key in saved}


def _refuse_nan(numbers: Iterable[Any]) -> None:
    if any(number != number for number in numbers):
        raise ValueError(HAS_NAN)


def _refuse_nan_tensors(states: Collection[State]) -> None:
    tensors: list[Any] = [v for state in states for v in state.values() if isinstance(v, Tensor)]
    parts = [local_view(t) for t in tensors if t.is_floating_point() or t.is_complex()]
    words = (local_view(state[PACKED.name]) for state in states if PACKED.name in state)
    parts += [packing.lead_in(part).abs_().sum() for part in words]
    norms = foreach_norm([part for part in parts if not part.is_meta] or [torch.zeros(1)], 1)
    has_nan = torch.tensor(any(norm != norm for norm in to_numbers(list(norms))), device="cpu")
    if any_on_meshes(has_nan, (tensor.device_mesh for tensor in filter(is_dtensor, tensors))):
        raise ValueError(HAS_NAN)


def _check_shape(saved: Any, live: Any) -> None:
    if tuple(saved) != tuple(live):
        raise ValueError(
            f"the state dict is for a parameter of shape {tuple(saved)}, "
            f"but this one has shape {tuple(live)}"
        )
