"""Rewriting a checkpoint on disk in the current format."""

import json
import os
import pickle
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import torch

from .._backends.table import SCALARS
from .._checks import StateDict
from .._engine.records import RECORD
from .migrations import TENSOR_SCALARS, migrate, migrate_clipper
from .state_dicts import saved_scalars


def upgrade_checkpoint(old: str | os.PathLike[str], new: str | os.PathLike[str]) -> None:
    """Copy a checkpoint, with each of clipopt's state dicts in it brought to the current format.

    ``load_state_dict`` opens every format by itself. This is for checkpoints that are loaded
    through ``torch.distributed.checkpoint``, which reads only the keys of the current format.
    Call it in one process, outside a process group. It holds the whole checkpoint in memory.

    Args:
        old: A folder that ``torch.distributed.checkpoint`` saved, or a file of ``torch.save``. It
            stays as it is, and is read with ``weights_only=True``.
        new: Where the copy goes. Nothing may be there.
    """
    old, new = Path(old), Path(new)
    if new.exists():
        raise FileExistsError(f"{new} exists; give upgrade_checkpoint a new path")
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        raise RuntimeError("call upgrade_checkpoint in one process, before init_process_group")
    with tempfile.TemporaryDirectory(dir=new.parent) as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "torch.distributed is")
        if old.is_dir():
            from torch.distributed import checkpoint

            checkpoint.save(_upgraded(_read_folder(old)), checkpoint_id=Path(folder, new.name))
        else:
            torch.save(_upgraded(torch.load(old, "cpu", weights_only=True)), Path(folder, new.name))
        Path(folder, new.name).rename(new)


def _upgraded(tree: Any) -> Any:
    """Return a container, with the state dicts at any depth of it upgraded."""
    if type(tree) in (list, tuple):
        return type(tree)(map(_upgraded, tree))
    if not isinstance(tree, dict):
        return tree
    if isinstance(tree.get("param_groups"), list):
        states = dict(tree.get("state", {}))
        groups = [_upgraded_group(group, states) for group in tree["param_groups"]]
        return {**tree, "state": states, "param_groups": groups}
    if any(str(key).startswith("param_groups.") for key in tree):
        return _upgraded_flat(tree)
    tree.update({key: _upgraded(value) for key, value in tree.items()})
    return tree


def _upgraded_group(old: StateDict, states: dict[Any, Any]) -> StateDict:
    """Return a group as it would be saved now, and replace its parameters' states."""
    keys = [str(key) if str(key) in states else key for key in old["params"]]
    found = list(map(states.get, keys))
    if "momentum" in old and not any([*found, old["momentum"], old.get("average")]):
        found = [{} for _ in keys]  # a distributed checkpoint keeps no empty state
    group, found = migrate(migrate_clipper(old, {}), found)
    if isinstance(notes := group.get(RECORD), dict):
        notes["tensor_fields"] = names = list(TENSOR_SCALARS)
        if "histories" in notes:
            notes["histories"] = [list(map(history.get, names)) for history in notes["histories"]]
        for key, state in zip(keys, found, strict=True):
            if state is not None and "kind" not in notes:  # a clipper keeps nothing there
                numbers = map(state.pop(SCALARS).get, names)
                states[key] = state | saved_scalars(
                    numbers, torch.device("cpu"), "shapes" not in old
                )
        group[RECORD] = json.dumps(notes, default=float)
    return group


def _upgraded_flat(flat: StateDict) -> StateDict:
    """Its keys are ``section.parameter.name``, and each parameter has a copy of its group."""
    sections: dict[str, StateDict] = defaultdict(lambda: defaultdict(dict))
    for key, value in flat.items():
        section, _, rest = key.partition(".")
        param, _, name = rest.rpartition(".")
        sections[section][param][name] = value
    groups, waiting = sections["param_groups"], list(sections["param_groups"])
    while waiting:
        size = len(groups[waiting[0]].get("shapes", ())) or 1
        params, waiting = waiting[:size], waiting[size:]
        group = _upgraded_group({**groups[params[0]], "params": params}, sections["state"])
        del group["params"]
        groups |= dict.fromkeys(params, group)
    return {
        ".".join(filter(None, (section, param, name))): value
        for section, of_params in sections.items()
        for param, entries in of_params.items()
        for name, value in entries.items()
    }


class _MetadataUnpickler(pickle.Unpickler):
    """Builds only what torch's own metadata is made of."""

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] in ("torch", "pathlib") and "." not in name:
            found = super().find_class(module, name)
            home = str(getattr(found, "__module__", "")) if isinstance(found, type) else ""
            is_record = home.startswith(("torch.distributed.checkpoint.metadata", "pathlib"))
            is_known = name in ("Size", "_StorageInfo", "_get_layout")
            if is_record or is_known or isinstance(found, torch.dtype):
                return found
        raise pickle.UnpicklingError(f"the checkpoint's metadata names {module}.{name}")


def _read_folder(folder: Path) -> dict[Any, Any]:
    from torch.distributed import checkpoint

    with (folder / ".metadata").open("rb") as file:
        metadata = _MetadataUnpickler(file).load()
    flat: StateDict = {
        key: torch.empty(item.size, dtype=item.properties.dtype) if hasattr(item, "size") else None
        for key, item in metadata.state_dict_metadata.items()
    }
    reader: Any = checkpoint.FileSystemReader(folder)
    planner: Any = checkpoint.DefaultLoadPlanner(False, False)
    reader.read_metadata = lambda *_, **__: metadata
    planner.load_bytes = lambda item, value: planner.state_dict.update(
        {item.dest_index.fqn: torch.load(value, weights_only=True)}
    )
    checkpoint.load(flat, storage_reader=reader, planner=planner)
    tree: dict[Any, Any] = {}
    for key, (*parents, last) in metadata.planner_data.items():
        node = tree
        for parent in parents:
            node = node.setdefault(parent, {})
        node[last] = planner.state_dict[key]
    return _with_lists(tree)


def _with_lists(tree: object) -> Any:
    """In a path of the metadata, an integer is a place in a list."""
    if type(tree) is not dict:
        return tree
    tree = {key: _with_lists(value) for key, value in tree.items()}
    is_list = tree and all(isinstance(key, int) for key in tree)
    return [tree.get(place, {}) for place in range(max(tree) + 1)] if is_list else tree
