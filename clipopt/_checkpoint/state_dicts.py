"""Writing and reading an optimizer's state dict. formats.py says what is in one."""

from collections.abc import Collection
from copy import deepcopy
from numbers import Real
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from .. import _checks
from .._backends.host import to_number, to_numbers
from .._formulas.auto_threshold import History
from .._header import StateDict, check_keys, header
from .._interfaces.rule import Group, Rule
from .._interfaces.tensors import State
from .._sharding_compat import is_fsdp1_flattened
from .._state import records, state_tensors
from .._state.idle import Absence, IdleLog
from .._state.options import check_options, check_shared
from .._state.param_state import ParamStates
from .._state.ranks import sharded_like
from .._state.run import Run
from . import migrations as formats
from .migrations import Notes

# Schedulers write these, and may end outside the range that a step accepts.
SCHEDULED = ("lr", "momentum", "weight_decay")
LATE_SCALARS = ("joined_at", *History._fields)
OPTION_DROPPED = (
    "the checkpoint's options replace the optimizer's, so {0}={1!r} is now off. To switch it on, "
    "set group[{0!r}] = {1!r} in param_groups after loading"
)


def with_numbers(record: State) -> State:
    """Return a copy of some scalars as Python numbers, which no loader casts or moves."""
    return all_with_numbers([record], record)[0]


def all_with_numbers(states: list[State], names: Collection[str]) -> list[State]:
    """Return copies in which the named entries are Python numbers, for a few host syncs in all."""
    copies = list(map(dict, states))
    cells = [(state, name) for state in copies for name in state if name in names]
    numbers = to_numbers([state[name] for state, name in cells])
    for (state, name), number in zip(cells, numbers, strict=True):
        state[name] = number
    return copies


def idle_notes(idle: IdleLog, params: list[Tensor]) -> Notes:
    """Return the notes on a group's idle parameters."""
    found = [(place, idle.absences.get(param)) for place, param in enumerate(params)]
    return {"idle": [(place, *absence) for place, absence in found if absence is not None]}


def absences_in(notes: Notes, params: list[Tensor]) -> dict[Tensor, Absence]:
    """Undo `idle_notes`."""
    idle = notes.get("idle", ())
    return {params[i]: Absence(steps, frozen) for i, steps, frozen in idle if i < len(params)}


def check_group_sizes(saved: Any, live: list[Group], name: str) -> None:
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
    """Raise for an option of a saved group that the optimizer cannot have written."""
    for name in SCHEDULED:
        value = group.get(name, 0.0) if name in names else 0.0
        _checks.require(isinstance(value, Real | Tensor), name, value, "a number")
    strict = [name for name in names if name in group and name not in SCHEDULED]
    check_shared(check_options(rule, group, strict), first)


class Writer(NamedTuple):
    """Finishes the state dict that torch has packed."""

    name: str
    rule: Rule
    run: Run
    states: ParamStates
    whole: bool  # with the state that other replicas hold

    def finish(self, optimizer: Optimizer, packed: StateDict) -> None:
        """Change it in place. The live state stays as it is."""
        name, rule, run, states = self.name, self.rule, self.run, packed["state"]
        keys = [key for saved in packed["param_groups"] for key in saved["params"] if key in states]
        copies = [records.without_report(states[key]) for key in keys]
        copies = all_with_numbers(copies, _scalar_names(rule))
        states.update(zip(keys, map(rule.packing.packed, copies), strict=True))
        record = with_numbers(optimizer.param_groups[0]["progress"])
        of_voting = [key for kind in records.of_voting(rule) for key in kind.type._fields]
        consensus = {key: record.pop(key) for key in of_voting if key in record}
        for saved, group in zip(packed["param_groups"], optimizer.param_groups, strict=True):
            self._save_preconditioners(group["params"], saved["params"], states)
            late = []
            for place, key in enumerate(saved["params"]):
                if records.CLOCK.is_in(state := states.get(key, {})):
                    late.append((place, {key: state[key] for key in LATE_SCALARS if key in state}))
            # A scheduler may have written NumPy's numbers, which weights_only refuses.
            for option in optimizer.defaults.keys() & saved.keys():
                saved[option] = _plain_number(saved[option])
            notes = {**idle_notes(run.idle, group["params"]), "late": late, "consensus": consensus}
            saved.update(header(formats.fold_notes(name, notes)), progress=dict(record))
            if any(map(is_fsdp1_flattened, group["params"])):
                # FSDP1 refuses to load an empty state, and its shapes vary by rank.
                for key in [key for key in saved["params"] if states.get(key) == {}]:
                    del states[key]
            else:
                saved["shapes"] = [
                    None if is_lazy(param) else list(param.shape) for param in group["params"]
                ]

    def _save_preconditioners(self, params: list[Tensor], keys: list[int], states: Any) -> None:
        for param, key in zip(params, keys, strict=True):
            if preconditioner := state_tensors.preconditioner_of(self.rule, states.get(key, {})):
                whole_param, replicas = self.states.whole(param), self.run.ranks.replicas
                states[key] = preconditioner.saved(whole_param, states[key], replicas, self.whole)


class Loader:
    """Checks and copies a state dict before torch loads it, and puts the state in afterwards."""

    def __init__(self, name: str, rule: Rule, run: Run, states: ParamStates) -> None:
        self._name, self._rule, self._run, self._states = name, rule, run, states
        self._copies: dict[Tensor, State] = {}
        self._idle = IdleLog()

    def take_state(self, optimizer: Optimizer, saved: StateDict) -> StateDict:
        """Keep copies of the parameters' state, and return the rest for torch to load."""
        check_group_sizes(saved.get("param_groups"), optimizer.param_groups, self._name)
        check_keys(saved, ["state"], "it")
        self._states.find_shared(optimizer)
        lives = optimizer.param_groups
        groups = [
            self._read_group(optimizer, live, group, saved)
            for live, group in zip(lives, saved["param_groups"], strict=True)
        ]
        pairs = list(zip(lives, groups, strict=True))
        with_params = [{**group, "params": live["params"]} for live, group in pairs]
        lost = self._states.prepare_preconditioners(with_params, self._copies)
        # Format 2 whitened fewer sides, so its checkpoints are expected to lack some.
        for warning in lost if saved["param_groups"][0]["format_version"] > 2 else ():
            self._run.warn_once(warning)
        for live, group in pairs:
            self._warn_of_dropped_options(live, group)
        record = with_numbers(groups[0]["progress"])
        self._idle.steps = record["steps"]
        states, of_params = saved["state"], {key for group in groups for key in group["params"]}
        others = {key: deepcopy(value) for key, value in states.items() if key not in of_params}
        groups = [{**group, "progress": record} for group in groups]
        return {"state": others, "param_groups": groups}

    def install(self, optimizer: Optimizer) -> None:
        """Hand the copies to the optimizer."""
        optimizer.state.update(self._copies)
        self._run.idle = self._idle

    def _warn_of_dropped_options(self, live: Group, saved: Group) -> None:
        name, limit = live.get("precondition"), live.get("max_step_size")
        if name in self._rule.preconditioners and saved["precondition"] != name:
            self._run.warn_once(OPTION_DROPPED.format("precondition", name))
        if limit is not None and saved.get("max_step_size") is None:
            self._run.warn_once(OPTION_DROPPED.format("max_step_size", limit))

    def _read_group(
        self, optimizer: Optimizer, live: Group, group: Group, saved: StateDict
    ) -> Group:
        params, keys = live["params"], group["params"]
        states = [saved["state"].get(key, {}) for key in keys]
        group, notes = formats.migrate(group, states, self._name)
        check_saved_options(self._rule, group, saved["param_groups"][0], optimizer.defaults)
        for shape, param in zip(group.pop("shapes", ()), params, strict=False):
            if shape is not None and not is_lazy(param):
                _check_shape(shape, param.shape)
        late = dict(notes.get("late", ()))
        for place, param in enumerate(params):
            if keys[place] in saved["state"]:
                self._copies[param] = self._copy({**states[place], **late.get(place, {})}, param)
                if group["progress"]["training"]:  # set_state_dict keeps the live eval mode's keys
                    state_tensors.drop_saved_weights(self._rule, self._copies[param])
        self._idle.absences |= absences_in(notes, params)
        record = {**group["progress"], **notes.get("consensus", {})}
        return {**group, "progress": record, "backend": live["backend"]}

    def _copy(self, saved: State, param: Tensor) -> State:
        specs, scalars = state_tensors.declared_tensors(self._rule), _scalar_names(self._rule)
        state = {}
        for name, value in saved.items():
            if name not in specs and name not in scalars:
                state[name] = deepcopy(value)
            elif isinstance(value, dict):
                continue  # set_state_dict's stand-in for a key that only the live state has
            elif name in scalars:
                state[name] = to_number(value)
            elif is_lazy(param):
                state[name] = value.detach().clone()
            else:
                # Before memory was shared, or under format 1, each parameter had its own state.
                shape = getattr(value, "shape", None)
                whole = param if shape == param.shape else self._states.whole(param)
                _check_shape(shape or (), state_tensors.shape_of(specs[name], whole))
                tensor = state_tensors.new_tensor(specs[name], whole)
                state[name] = tensor.copy_(sharded_like(tensor, value.detach()))
        self._rule.packing.unpack(state)
        return state


def _scalar_names(rule: Rule) -> frozenset[str]:
    counters = [preconditioner.counter for preconditioner in rule.preconditioners.values()]
    return frozenset({*records.tensor_defaults(rule), "epsilon", *counters})


def _plain_number(value: Any) -> Any:
    return value.item() if type(value).__module__ == "numpy" else value


def _check_shape(saved: Any, live: Any) -> None:
    if tuple(saved) != tuple(live):
        raise ValueError(
            f"the state dict is for a parameter of shape {tuple(saved)}, "
            f"but this one has shape {tuple(live)}"
        )
