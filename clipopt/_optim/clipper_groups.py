"""What a `GradientClipper` keeps in another optimizer's groups.

A live group gains the options that users set and schedule, and one key for all else. An option
whose name the optimizer has for itself goes under that key too.

A state dict lays the same entries side by side with the group's own, as format 1 did, because a
distributed checkpoint can be loaded only under the keys that it was saved with. If the optimizer
uses one of those names, the entries stay under the one key.
"""

from typing import Any

from torch.optim import Optimizer

from .._backends.backend import State
from .._formulas.automatic import History
from .._rules.rule import Group
from .._rules.scale import Scale
from .._torch_compat import flattened_group_entry
from .._versions import StateDict, marks
from . import checkpoint, formats
from .idle import IdleLog
from .options import check_options, check_shared
from .run_state import Run, add_report, new_record

NAME = "GradientClipper"
KEY = "clipopt"
PUBLIC_OPTIONS = ("clip", "clip_mode", "nonfinite")
SAVED_ENTRIES = ("format_version", "kind", "progress", "histories")
RULE = Scale()


def holder_of(group: Group, option: str) -> State:
    """Return the dict that holds a clipping option, in the group of a clipper or an optimizer."""
    own = group.get(KEY, ())
    return own if option in own else group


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
            run.idle.absences |= checkpoint.absences_in(notes, group["params"])
    options = [options_for(optimizer, group, defaults) for group in groups]
    record = groups[0].get(KEY, {}).get("progress") or new_record()
    for group, checked in zip(groups, options, strict=True):
        own = group.setdefault(KEY, {})
        own.update(marks(NAME), progress=record)
        set_options(optimizer, group, checked)
        histories(group)
        if checked.get("debias"):
            add_report(record)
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
    record = checkpoint.with_numbers(groups[0][KEY]["progress"])
    for saved, group in zip(packed["param_groups"], groups, strict=True):
        kind = formats.fold_notes(NAME, checkpoint.idle_notes(run.idle, group["params"]))
        own = {**group[KEY], **marks(kind), "progress": dict(record)}
        del own["backend"]  # loading keeps the live one
        own.pop("debias", None)  # and this too
        if "histories" in own:
            own["histories"] = list(map(checkpoint.with_numbers, own["histories"]))
        saved.update({name: value for name, value in group.items() if name not in saved})
        # set_state_dict looks up every live key. To a distributed checkpoint, {} is no key.
        saved.update({KEY: own} if is_taken else {KEY: {}, **own})


def read_state_dict(optimizer: Optimizer, saved: StateDict) -> tuple[StateDict, IdleLog]:
    """Return a checked state dict in the live layout, and its idle parameters."""
    groups, lives, idle = saved.get("param_groups"), optimizer.param_groups, IdleLog()
    checkpoint.check_group_sizes(groups, lives, NAME)
    assert groups is not None
    loaded = []
    for group, live in zip(groups, lives, strict=True):
        options = {it: value for it, value in read_options(live).items() if it not in SAVED_ENTRIES}
        if has_clipping(group) or "format_version" in group.keys() - live.keys():
            current, notes = _read_saved(group)
            idle.absences |= checkpoint.absences_in(notes, live["params"])
            # Format 1 overwrote the optimizer's own entries of these names.
            lost = {it: live[it] for it in (*SAVED_ENTRIES, "backend") if it in live}
            group, options = (
                {**lost, **current},
                {it: options[it] for it in ("backend", "debias") if it in options},
            )
        else:
            group = {**group, KEY: {}}
        set_options(optimizer, group, options)
        loaded.append(group)
    for group in loaded:
        checkpoint.check_saved_options(RULE, read_options(group), read_options(loaded[0]), _NAMES)
    return {**saved, "param_groups": loaded}, idle


_NAMES = (*PUBLIC_OPTIONS, "backend")


def _is_side_by_side(group: Group) -> bool:
    name = formats.unfold_notes(group.get("kind"))[0]
    return isinstance(name, str) and name == NAME


def _given(optimizer: Optimizer, group: Group, defaults: Group) -> Group:
    public = {
        it: group[it] for it in PUBLIC_OPTIONS if it in group and it not in optimizer.defaults
    }
    return {**defaults, **public, **group.get(KEY, {})}


def _read_saved(saved: Group) -> tuple[Group, dict[str, Any]]:
    """Return a copy of a saved group in the live layout and the current format, and its notes."""
    group = dict(saved)
    own = {} if _is_side_by_side(group) else dict(group.get(KEY, {}))
    if not own and "format_version" in group:
        own = {name: group.pop(name) for name in SAVED_ENTRIES if name in group}
        if own["format_version"] == 1:
            group.pop("backend", None)
    elif not own:
        found = {name: flattened_group_entry(group, name) for name in SAVED_ENTRIES}
        own = {name: value for name, value in found.items() if value is not None}
    public = {name: group[name] for name in PUBLIC_OPTIONS if name in group}
    current, notes = formats.migrate({**public, **own}, [], NAME)
    group[KEY] = {name: current[name] for name in own}
    return group, notes
