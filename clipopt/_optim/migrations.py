"""All that is known of formats 1 to 3. Each function passes on what is not of those formats.

They kept each scalar under its own key: a parameter's in its state, and the run's in each group's
``"progress"``. From format 2, ``"kind"`` could be a pair of the class's name and some notes.
"""

import math
import struct
import sys
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .._backends.host import to_number
from .._checks import FORMAT_VERSION, StateDict, check_keys, header
from .._engine.state_tensors import real_shape
from .._matrix import whitening
from .._matrix.state import STEPS, TENSORS, as_saved, whole_shapes
from .._matrix.whitening import LEFT, RIGHT, layout_of
from .._methods import packing
from .._methods.rule import Group, State
from .._methods.sstm import paper_weight
from .._torch_compat import gathered

# Format 3 saved these as the bytes of one integer, under the first name.
PACKED = (
    *("found_at_radius", "weight", "window", "log_ratio", "ratio_age", "long_norm", "recent_level"),
    *("first_measured", "direction_0", "direction_1", "direction_2", "direction_3"),
)
TENSOR_SCALARS = dict.fromkeys(
    (
        *("missed", "lookahead", "growth_sum", "joined_at", "mean_grad_sq", "is_sparse", *PACKED),
        *("found_step", "found_at_moves", "noise_sq", "radius", "result_norm", "strides"),
        *("typical_norm", "norm_count", "norm_streak", "typical_peak", "peak_count", "peak_streak"),
        *("cut_0", "cut_1", "cut_2", "cut_3", "cut_sum_sq", "init_score"),
    ),
    0.0,
) | {"weight": 1.0, "recent_level": 1.0, "widening": 1.0}
UNSAVED = ("last_norm", "last_threshold", "last_lr", "times_clipped", "times_stepped")
# A number of format 2. Under it, format 3 saved end to end the whitening's tensors that format 2
# lacked, or had in another shape.
CARRIER = "noise_sq_at_unit_lr"
SAVED_IF_SET: dict[str, Group] = {
    "AutoSSTM": {"max_step_size": None, "pretrained": None},
    "ClippedSSTM": {"pretrained": None},
    "RestartedClippedSSTM": {"pretrained": None},
}
CLIPPER, CLIPPER_ENTRIES = "GradientClipper", ("format_version", "kind", "progress", "histories")
CANNOT_LOAD = (
    "this checkpoint is of an older format, of which torch.distributed.checkpoint passes on only a "
    "part; convert it with clipopt.upgrade_checkpoint(old_path, new_path)"
)

# Pickles of format 1 name three private classes whose modules are gone.
for _module, _class in {"engine": "Engine", "sharding": "Scope", "upkeep": "Watch"}.items():
    _stand_in = sys.modules[f"clipopt._optim.{_module}"] = ModuleType(f"clipopt._optim.{_module}")
    setattr(_stand_in, _class, type(_class, (), {"__module__": _stand_in.__name__}))


def migrate_pickle(pickled: StateDict, name: str) -> StateDict:
    """Return a pickled optimizer's attributes in the current format. `migrate` does its groups."""
    pickled = {key: value for key, value in pickled.items() if key != "_watches"}
    if (engine := pickled.pop("_engine", None)) is not None:
        of_engine = {"last_backend": engine.last_backend, "warned": engine._warned}
        pickled["run"] = {"process_group": engine.scope.process_group, "zero": None, **of_engine}
    if "run" in pickled:
        pickled["run"] = {"replicas": None, "steps": 0, "absences": {}} | pickled["run"]
    if "defaults" in pickled:
        pickled["defaults"] = SAVED_IF_SET.get(name, {}) | pickled["defaults"]
        pickled["defaults"].pop("debias", None)
    return pickled


def migrate(group: Group, states: list[Any]) -> tuple[Group, list[Any]]:
    """Return copies of an optimizer's group and its parameters' states, with scalars by name."""
    version, (name, notes) = group.get("format_version"), _kind_of(group)
    if version not in range(1, FORMAT_VERSION) or name == CLIPPER:
        return dict(group), states
    if "progress" not in group and isinstance(group.get("clipopt"), str):
        raise ValueError(CANNOT_LOAD)
    if version == 1:  # only a parameter's state tells how long it was idle
        missed = [int(state.get("missed", 0)) if state else 0 for state in states]
        notes = {"idle": [(place, steps, False) for place, steps in enumerate(missed) if steps]}
    notes = _notes_of(group, notes)
    current = {key: value for key, value in group.items() if key not in ("progress", "debias")}
    current = SAVED_IF_SET.get(name, {}) | current | header(name) | {"clipopt": notes}
    return current, [None if s is None else _migrate_state(s, group, notes) for s in states]


def migrate_clipper(saved: Group, live: Group) -> Group:
    """Return a copy of a clipped optimizer's group. The clipper's entries stood beside its own."""
    group, entries = dict(saved), saved.get("clipopt")
    if _kind_of(group)[0] == CLIPPER:
        if isinstance(entries, str):  # merged with a new clipper's; a broadcast leaves only that
            raise ValueError(CANNOT_LOAD)
        entries = {key: group.pop(key) for key in CLIPPER_ENTRIES if key in group}
        if entries["format_version"] == 1:  # it overwrote the optimizer's entries of these names
            group.pop("backend", None)
            group |= {key: live[key] for key in (*CLIPPER_ENTRIES, "backend") if key in live}
    elif entries == {}:
        raise ValueError(CANNOT_LOAD)
    elif not isinstance(entries, dict) or "progress" not in entries:
        return group
    notes = _notes_of(entries, _kind_of(entries)[1])
    notes["histories"] = list(map(_pop_scalars, map(dict, entries.get("histories", ()))))
    options = {key: entries[key] for key in entries if key not in (*CLIPPER_ENTRIES, "debias")}
    return group | {"clipopt": header(CLIPPER) | {"options": options} | notes}


def _kind_of(group: Group) -> tuple[Any, StateDict]:
    kind = group.get("kind")
    is_pair = isinstance(kind, tuple | list) and len(kind) == 2 and isinstance(kind[1], dict)
    name, notes = kind if is_pair else (kind, {})  # type: ignore[misc]
    return name if isinstance(name, str) else None, notes


def _notes_of(group: Group, notes: StateDict) -> StateDict:
    check_keys(group.get("progress"), ["training", "typical_norm"], "the progress record")
    run = {key: to_number(value) for key, value in group["progress"].items()}
    run |= {"highest_lr": 1.0}  # AutoSSTM took any rate for a multiplier
    run |= notes.get("consensus", {})
    return {"training": run.pop("training"), "run": run, "idle": notes.get("idle", [])}


def _migrate_state(old: State, group: Group, notes: StateDict) -> State:
    if "scalars" in old and "missed" not in old and "typical_norm" not in old:
        return old  # a wrapper has replaced only the groups
    state, version = dict(old), group["format_version"]
    needs = {"y": ["z", "lookahead", "missed"], "found_step": ["found_at_radius", "mean_grad_sq"]}
    for key in needs.keys() & state.keys():
        check_keys(state, needs[key], "a parameter's state")
    state["joined_late"] = "joined_at" in state
    state["scalars"] = scalars = _pop_scalars(state)
    carrier, shown = state.pop(CARRIER, None), state.pop("shown", None)
    if "y" in state or "mean_offset" in state:
        x = state.pop("x", None) if "y" in state else state.pop("edited_x", state["x"])
        x = state["y"].lerp(state["z"], scalars["lookahead"]) if x is None else x
        is_corrected = shown is not None and not gathered(shown).equal(gathered(x))
        state |= {"training_weights": x, "pending_edit": (shown is not None) + is_corrected}
    state.pop("edited_x", None)
    if str(group.get("precondition")) == "matrix" and "y" in state:
        _migrate_whitening(state, carrier, version)
    if _kind_of(group)[0] == "AutoSSTM" and "y" in state:
        check_keys(state, ["second_moment"], "a parameter's state")
        packing.convert(state, packs=state["y"].dtype in packing.DTYPES)
    return state


def _pop_scalars(state: State) -> dict[str, float]:
    found = {key: to_number(state.pop(key)) for key in (*TENSOR_SCALARS, *UNSAVED) if key in state}
    if "found_at_radius" in found and "window" not in found:  # only a pickle has both
        found |= _unpack(found)
    return TENSOR_SCALARS | found | {"init_score": found.get("first_measured", 0.0)}


def _unpack(saved: StateDict) -> dict[str, float]:
    if isinstance(packed := saved["found_at_radius"], int):
        if not 0 <= packed < 256 ** (8 * len(PACKED)):
            raise ValueError("the state dict is damaged: found_at_radius is out of range")
        numbers = struct.unpack(f"<{len(PACKED)}d", packed.to_bytes(8 * len(PACKED), "little"))
        return dict(zip(PACKED, numbers, strict=True))
    # Format 2: keep the step size, and derive the running means from the saved statistics.
    updates, typical = saved.get("strides", 0.0), saved.get("typical_norm", 0.0)
    return {
        "weight": paper_weight(max(updates - 1.0, 0.0)),
        "window": updates,
        "first_measured": -1.0,  # the random-init score of weights that have been trained
        "long_norm": typical * math.sqrt(saved["mean_grad_sq"]),
    }


def _migrate_whitening(state: State, carrier: Any, version: int) -> None:
    shape = real_shape(state["y"])
    layout, old_shapes = layout_of(shape), _format_2_shapes(shape)
    shapes = whole_shapes(layout) if layout.sides else {}
    if shapes and not old_shapes:  # the count then had no key
        state.setdefault(STEPS, int(state["scalars"]["strides"]))
    if version == 2:
        old = {name: gathered(state.pop(name)) for name in TENSORS if name in state}
        for name, whole in shapes.items():
            start = torch.empty(whole, dtype=state["y"].dtype.to_real(), device=state["y"].device)
            state[name] = whitening.start(name, start)
            if name in old and old[name].shape == whole:
                state[name] = old[name]
            elif name in old and layout.matrices == 1 and len(whole) == 3:
                state[name] = _diagonal_blocks(name, old[name], *whole[:2])
        if not shapes:
            state.pop(STEPS, None)
    elif isinstance(carrier, Tensor) and carrier.dim():
        metadata, vector, end = vars(carrier), gathered(carrier).as_subclass(Tensor), 0
        offsets = metadata.get("global_offsets", [(0,)])
        sizes = [size for (size,) in metadata.get("local_sizes", [vector.shape])]
        for name, whole in shapes.items():
            if old_shapes.get(name) == whole:
                continue
            begin, end = end, end + math.prod(whole)
            for (offset,), values in zip(offsets, vector.split(sizes), strict=True):
                if (first := max(begin, offset)) < (stop := min(end, offset + len(values))):
                    held = values[first - offset : stop - offset].clone()
                    state[name] = as_saved(held, range(first - begin, stop - begin), whole)


def _diagonal_blocks(name: str, whole: Tensor, blocks: int, length: int) -> Tensor:
    padding = blocks * length - len(whole)
    padded = functional.pad(whole, (0, padding, 0, padding))
    whitening.start(name, padded[len(whole) :, len(whole) :])
    return padded.view(blocks, length, blocks, length).diagonal(dim1=0, dim2=2).permute(2, 0, 1)


def _format_2_shapes(shape: torch.Size) -> dict[str, tuple[int, ...]]:
    """It whitened each side of up to 1,024, or else the shorter one up to 4,096."""
    lengths = {RIGHT: math.prod(shape[1:]), LEFT: math.prod(shape[:1])}
    shorter = min(lengths, key=lengths.__getitem__)
    sides = [side for side, length in lengths.items() if length <= 1024]
    sides = sides or [shorter] * (lengths[shorter] <= 4096)
    if not sides or lengths[shorter] < 2:
        return {}
    parts = {f"{side}_{part}": (lengths[side],) * 2 for side in sides for part in whitening.PARTS}
    return {**parts, whitening.AMPLIFICATION: ()}
