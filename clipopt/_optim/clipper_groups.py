"""What a `GradientClipper` keeps in another optimizer's groups.

A live group gains the options that users set and schedule, and one key for all else. An option
whose name the optimizer has for itself goes under that key too.

A state dict lays the same entries side by side with the group's own, as format 1 did, because a
distributed checkpoint can be loaded only under the keys that it was saved with. If the optimizer
uses one of those names, the entries stay under the one key.
"""

from typing import Any

from torch.optim import Optimizer

from .._checkpoint import migrations as formats
from .._checkpoint import state_dicts
from .._formulas.auto_threshold import History
from .._header import StateDict, header
from .._interfaces.rule import Group
from .._interfaces.tensors import State
from .._rules.scale import Scale
from .._state import records
from .._state.idle import IdleLog
from .._state.options import check_options, check_shared
from .._state.run import Run
from .._torch_compat import flattened_group_entry

NAME = "GradientClipper"
KEY = "clipopt"
PUBLIC_OPTIONS = ("clip", "clip_mode", "nonfinite")
_CHECKED_OPTIONS = (*PUBLIC_OPTIONS, "backend")
SAVED_ENTRIES = ("format_version", "kind", "progress", "histories")
RULE = Scale()
_SCALARS = records.tensor_defaults(RULE)


def holder_of(group: Group, option: str) -> State:
    """Return the dict that holds a clipping option, in the group of a clipper or an optimizer."""
    entries = group.get(KEY, ())
    return entries if option in entries else group


def read_options(group: Group) -> Group:
    """Return the clipper's options for an equipped group."""
    return {**{name: group[name] for name in PUBLIC_OPTIONS if name in group}, **group[KEY]}


def is_equipped(group: Group) -> bool:
    """Say whether a group is in the live layout. A wrapper may have put a saved one in place."""
    return bool(group.get(KEY)) and not _is_side_by_side(group)


def has_clipping(group: Group) -> bool:
    """Say whether a group has, or was saved with, a clipper."""
    return KEY in group or _is_side_by_side(group)


def options_for(optimizer: Optimizer, group: Group, defaults: Group) -> Group:
    """Return the checked options of a group that may not be equipped yet."""
    first = optimizer.param_groups[0]
    options = check_options(RULE, _given(optimizer, group, defaults), defaults)
    check_shared(options, _given(optimizer, first, defaults))
    return options


def equip(optimizer: Optimizer, defaults: Group, run: Run) -> None:
    """Bring every group into the live layout."""
    groups, new = optimizer.param_groups, []
    for group in groups:
        if not has_clipping(group):
            new += group["params"]
        elif _is_side_by_side(group) or not isinstance(group[KEY].get("kind", NAME), str):
            current, notes = _read_saved(group)
            group.clear()
            group.update(current)
            run.idle.absences |= state_dicts.absences_in(notes, group["params"])
    options = [options_for(optimizer, group, defaults) for group in groups]
    record = groups[0].get(KEY, {}).get("progress") or records.new_record()
    for group, checked in zip(groups, options, strict=True):
        entries = group.setdefault(KEY, {})
        entries.update(header(NAME), progress=record)
        set_options(optimizer, group, checked)
        histories(group)
        if checked.get("debias"):
            records.REPORT.add_to(record)
    run.read_step_count(record)
    run.idle.add(new)


def set_options(optimizer: Optimizer, group: Group, options: Group) -> None:
    """Store options where they do not hide the optimizer's own."""
    for name, value in options.items():
        is_public = name in PUBLIC_OPTIONS and name not in optimizer.defaults
        (group if is_public else group[KEY])[name] = value


def strip(optimizer: Optimizer) -> None:
    """Remove all that `equip` added."""
    for group in optimizer.param_groups:
        group.pop(KEY, None)
        for name in PUBLIC_OPTIONS:
            if name not in optimizer.defaults:
                group.pop(name, None)


def histories(group: Group) -> list[State]:
    """Return each tensor's history. The state is no place for them: optimizers expect it empty."""
    if holder_of(group, "clip_mode")["clip_mode"] != "tensor":
        return [{}] * len(group["params"])
    found = group[KEY].setdefault("histories", [])
    found += [History()._asdict() for _ in range(len(group["params"]) - len(found))]
    return found


def export(optimizer: Optimizer, run: Run, packed: StateDict) -> None:
    """Put the clipper's entries into the state dict that the optimizer has packed."""
    groups = optimizer.param_groups
    is_taken = any(name in group for group in groups for name in SAVED_ENTRIES)
    is_taken = is_taken or any(name in optimizer.defaults for name in PUBLIC_OPTIONS)
    run.idle.settle(groups[0][KEY]["progress"])
    record = state_dicts.with_numbers(groups[0][KEY]["progress"])
    for saved, group in zip(packed["param_groups"], groups, strict=True):
        kind = formats.fold_notes(NAME, state_dicts.idle_notes(run.idle, group["params"]))
        entries = {**group[KEY], **header(kind), "progress": dict(record)}
        del entries["backend"]  # loading keeps the live one
        entries.pop("debias", None)  # and this too
        if "histories" in entries:
            saved_histories = list(map(records.without_report, entries["histories"]))
            entries["histories"] = state_dicts.all_with_numbers(saved_histories, _SCALARS)
        saved.update({name: value for name, value in group.items() if name not in saved})
        # set_state_dict looks up every live key. To a distributed checkpoint, {} is no key.
        saved.update({KEY: entries} if is_taken else {KEY: {}, **entries})


def read_state_dict(optimizer: Optimizer, saved: StateDict) -> tuple[StateDict, IdleLog]:
    """Return a checked state dict in the live layout, and its idle parameters."""
    groups, lives, idle = saved.get("param_groups"), optimizer.param_groups, IdleLog()
    state_dicts.check_group_sizes(groups, lives, NAME)
    assert groups is not None
    loaded = []
    for group, live in zip(groups, lives, strict=True):
        options = read_options(live)
        options = {name: value for name, value in options.items() if name not in SAVED_ENTRIES}
        if has_clipping(group) or "format_version" in group.keys() - live.keys():
            current, notes = _read_saved(group)
            idle.absences |= state_dicts.absences_in(notes, live["params"])
            # Format 1 overwrote the optimizer's own entries of these names.
            lost = {name: live[name] for name in (*SAVED_ENTRIES, "backend") if name in live}
            group = {**lost, **current}
            options = {name: options[name] for name in ("backend", "debias") if name in options}
        else:
            group = {**group, KEY: {}}
        set_options(optimizer, group, options)
        loaded.append(group)
    for options in map(read_options, loaded):
        state_dicts.check_saved_options(RULE, options, read_options(loaded[0]), _CHECKED_OPTIONS)
    return {**saved, "param_groups": loaded}, idle


def _is_side_by_side(group: Group) -> bool:
    name = formats.unfold_notes(group.get("kind"))[0]
    return isinstance(name, str) and name == NAME


def _given(optimizer: Optimizer, group: Group, defaults: Group) -> Group:
    free = [name for name in PUBLIC_OPTIONS if name not in optimizer.defaults]
    public = {name: group[name] for name in free if name in group}
    return {**defaults, **public, **group.get(KEY, {})}


def _read_saved(saved: Group) -> tuple[Group, dict[str, Any]]:
    """Return a copy of a saved group in the live layout and the current format, and its notes."""
    group = dict(saved)
    entries = {} if _is_side_by_side(group) else dict(group.get(KEY, {}))
    if not entries and "format_version" in group:
        entries = {name: group.pop(name) for name in SAVED_ENTRIES if name in group}
        if entries["format_version"] == 1:
            group.pop("backend", None)
    elif not entries:
        found = {name: flattened_group_entry(group, name) for name in SAVED_ENTRIES}
        entries = {name: value for name, value in found.items() if value is not None}
    public = {name: group[name] for name in PUBLIC_OPTIONS if name in group}
    current, notes = formats.migrate({**public, **entries}, [], NAME)
    group[KEY] = {name: current[name] for name in entries}
    return group, notes
