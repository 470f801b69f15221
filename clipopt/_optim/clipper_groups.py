"""What a `GradientClipper` keeps in another optimizer's groups.

A group gains the options that users set and schedule, and one key for all else: the other options,
any whose name the optimizer has for itself, the run's record, and each tensor's history. In a state
dict that key holds JSON.
"""

from typing import Any

from torch.optim import Optimizer

from .._backends.table import SCALARS
from .._checks import StateDict, check_header, header
from .._engine import records
from .._engine.atomic import replace_entries
from .._engine.options import check_options, check_shared
from .._engine.records import RECORD
from .._engine.run import Run
from .._methods.rule import Group, State
from .._methods.scale import Scale
from . import migrations, state_dicts

NAME = "GradientClipper"
PUBLIC_OPTIONS = ("clip", "clip_mode", "nonfinite")
KEPT_ON_LOADING = ("backend",)
RULE = Scale()
FIELDS = records.layout_of(RULE).tensor


def holder_of(group: Group, option: str) -> State:
    """Return the dict that holds a clipping option, in the group of a clipper or an optimizer."""
    hidden = group[RECORD].get("options", {}) if isinstance(group.get(RECORD), dict) else {}
    return hidden if option in hidden else group


def read_options(group: Group) -> Group:
    """Return the clipper's options for an equipped group."""
    return {name: group[name] for name in PUBLIC_OPTIONS if name in group} | group[RECORD][
        "options"
    ]


def is_equipped(group: Group, run: Run) -> bool:
    """Say whether a group is this run's. A wrapper may have put a saved one in its place."""
    entries = group.get(RECORD)
    return type(entries) is dict and entries.get("record") is run.record


def has_clipping(group: Group) -> bool:
    """Say whether a group has, or was saved with, a clipper."""
    return RECORD in migrations.migrate_clipper(group, {})


def options_for(optimizer: Optimizer, group: Group, defaults: Group) -> Group:
    """Return the checked options of a group that may not be equipped yet."""
    options = check_options(RULE, _given(optimizer, group, defaults), defaults)
    check_shared(options, _given(optimizer, optimizer.param_groups[0], defaults))
    return options


def equip(optimizer: Optimizer, defaults: Group, run: Run) -> None:
    """Bring every group into the live layout."""
    groups, new = optimizer.param_groups, []
    for group in groups:
        if not is_equipped(group, run) and has_clipping(group):
            replace_entries(group, _read_saved(group, {}))
            run.record = groups[0].get(RECORD, {}).get("record", run.record)
            run.idle.absences |= state_dicts.absences_in(group[RECORD], group["params"])
            del group[RECORD]["idle"]
        new += group["params"] * (RECORD not in group)
    options = [options_for(optimizer, group, defaults) for group in groups]
    for group, checked in zip(groups, options, strict=True):
        group.setdefault(RECORD, _new_entries())["record"] = run.record
        set_options(optimizer, group, checked)
    run.read_step_count()
    run.idle.add(new)


def set_options(optimizer: Optimizer, group: Group, options: Group) -> None:
    """Store options where they do not hide the optimizer's own."""
    for name, value in options.items():
        is_public = name in PUBLIC_OPTIONS and name not in optimizer.defaults
        (group if is_public else group[RECORD]["options"])[name] = value


def strip(optimizer: Optimizer) -> None:
    """Remove all that `equip` added."""
    for group in optimizer.param_groups:
        for name in {RECORD, *PUBLIC_OPTIONS} - optimizer.defaults.keys():
            group.pop(name, None)


def histories(group: Group) -> list[State]:
    """Return each tensor's history. The state is no place for them: optimizers expect it empty."""
    if holder_of(group, "clip_mode")["clip_mode"] != "tensor":
        return [{}] * len(group["params"])
    found = group[RECORD]["histories"]
    found += [{SCALARS: FIELDS.defaults} for _ in range(len(group["params"]) - len(found))]
    return found


def export(optimizer: Optimizer, run: Run, packed: StateDict) -> None:
    """Put the clipper's entries into the state dict that the optimizer has packed."""
    run.idle.settle(run.record)
    notes, groups = header(NAME) | state_dicts.notes_on_run(run), optimizer.param_groups
    for saved, group in zip(packed["param_groups"], groups, strict=True):
        entries, names = group[RECORD], notes["tensor_fields"]
        options = {k: v for k, v in entries["options"].items() if k not in KEPT_ON_LOADING}
        numbers = [list(map(history.get, names)) for history in FIELDS.read(entries["histories"])]
        saved.update({name: value for name, value in group.items() if name not in saved})
        of_group = {**notes, "options": options, "histories": numbers}
        saved[RECORD] = state_dicts.notes_as_text(of_group, run.idle, group["params"])


def read_state_dict(optimizer: Optimizer, saved: StateDict) -> StateDict:
    """Return a checked state dict in the live layout. One with no clipper begins a new run."""
    state_dicts.check_group_sizes(saved.get("param_groups"), optimizer.param_groups, NAME)
    loaded = []
    for group, live in zip(saved["param_groups"], optimizer.param_groups, strict=True):
        options = read_options(live)
        if has_clipping(group) or "format_version" in group.keys() - live.keys():
            group, options = _read_saved(group, live), {k: options[k] for k in KEPT_ON_LOADING}
        else:
            group = {**group, RECORD: _new_entries()}
        set_options(optimizer, group, options)
        loaded.append(group)
        first = read_options(loaded[0])
        state_dicts.check_saved_options(RULE, read_options(group), first, PUBLIC_OPTIONS)
    return {**saved, "param_groups": loaded}


def _given(optimizer: Optimizer, group: Group, defaults: Group) -> Group:
    free = [name for name in PUBLIC_OPTIONS if name not in optimizer.defaults]
    public = {name: group[name] for name in free if name in group}
    return {**defaults, **public, **group.get(RECORD, {}).get("options", {})}


def _new_entries() -> State:
    return {**header(NAME), "options": {}, "histories": [], "record": records.new_record(RULE)}


def _read_saved(saved: Group, live: Group) -> Group:
    """Return a copy of a group in the live layout, with its idle parameters still listed."""
    group = migrations.migrate_clipper(saved, live)
    entries: Any = group.get(RECORD)
    if isinstance(entries, dict) and "record" in entries:  # as a pickle or a wrapper kept it
        columns = [history[SCALARS] for history in entries["histories"]]
        entries = {**entries, **entries["record"], "histories": columns}
    notes = state_dicts.read_notes(entries) if entries else {}
    check_header(notes if "kind" in notes else group, NAME)
    columns = state_dicts.read_columns(RULE, notes, notes["histories"])
    return group | {
        RECORD: {
            **header(NAME),
            "options": dict(notes["options"]),
            "histories": [{SCALARS: column} for column in columns],
            "record": records.new_record(RULE, numbers=notes["run"]),
            "idle": notes.get("idle", ()),
        }
    }
