"""Each checkpoint format, written out, and the migrations from one to the next.

A schema here never changes once it is released. docs/weights.md describes the current one.

``torch.distributed.checkpoint`` loads exactly the keys of a new optimizer's state dict, and fails
on one that the checkpoint lacks. So a released class gains no key that is always there. A new
option is saved only if it is set. Other new facts travel inside the value of ``"kind"``, or, if
every parameter has them, as _rules/auto_sstm_packing.py describes.
"""

from collections.abc import Callable
from itertools import permutations
from typing import Any, NamedTuple

from .._header import FORMAT_VERSION, check_header, check_keys
from .._interfaces.rule import Group


class Schema(NamedTuple):
    """The keys that a state dict of one format must have."""

    options: dict[str, tuple[str, ...]]  # of each group, by class
    progress: tuple[str, ...]
    state: dict[str, dict[str, tuple[str, ...]]]  # by class: a key, and the keys that it needs


_CLIPPING = ("clip", "clip_mode", "nonfinite")
_COMMON = (*_CLIPPING, "backend", "lr", "weight_decay", "maximize")
_SGD = (*_COMMON, "momentum", "nesterov", "average")
_SSTM = (*_COMMON, "precondition")
_STAGES = ("restart_every", "stages", "clip_decay")
_SGD_STATE = {
    "mean_offset": ("x",),
    "x": ("missed", "epsilon"),
    "momentum_buffer": ("missed", "epsilon"),
}
_SSTM_STATE: dict[str, tuple[str, ...]] = dict.fromkeys(
    ("y", "z", "x", "origin", "second_moment", "lookahead"),
    ("y", "z", "lookahead", "missed", "epsilon"),
)

FORMAT_1 = Schema(
    options={
        "ClippedSGD": _SGD,
        "RestartedClippedSGD": (*_SGD, *_STAGES),
        "ClippedSSTM": _SSTM,
        "RestartedClippedSSTM": (*_SSTM, *_STAGES),
        "GradientClipper": _CLIPPING,
    },
    progress=(
        *("training", "steps", "clipped_steps", "skipped_steps", "stage", "stage_steps"),
        *("grad_norm", "clip_level", "clipped", "skipped"),
        *("typical_norm", "norm_count", "norm_streak", "typical_peak", "peak_count", "peak_streak"),
        *("radius", "result_norm", "strides"),
    ),
    state={
        "ClippedSGD": _SGD_STATE,
        "RestartedClippedSGD": _SGD_STATE,
        "ClippedSSTM": _SSTM_STATE,
        "RestartedClippedSSTM": _SSTM_STATE,
    },
)
_AUTO_SSTM_KEYS = (
    *("y", "z", "second_moment", "lookahead", "missed", "epsilon", "mean_grad_sq"),
    *("found_step", "found_at_moves", "found_at_radius", "noise_sq", "noise_sq_at_unit_lr"),
    "is_sparse",
)
_AUTO_SSTM_STATE: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(_AUTO_SSTM_KEYS, _AUTO_SSTM_KEYS),
    **{
        f"{side}_{name}": (f"{side}_{second}", f"{side}_{third}", "amplification", "whitened_steps")
        for side in ("left", "right")
        for name, second, third in permutations(("covariance", "root", "inverse_root"))
    },
}
# "kind" may now be a pair of the class's name and the notes of `fold_notes`.
FORMAT_2 = Schema(
    options={**FORMAT_1.options, "AutoSSTM": (*_SSTM, "momentum")},
    progress=FORMAT_1.progress,
    state={**FORMAT_1.state, "AutoSSTM": _AUTO_SSTM_STATE},
)

# "found_at_radius" is now an integer that holds several numbers. The notes may have "consensus".
FORMAT_3 = Schema(
    options={**FORMAT_2.options, "HolderSSTM": (*_COMMON, "nu", "max_history")},
    progress=FORMAT_2.progress,
    state={**FORMAT_2.state, "HolderSSTM": {**_SSTM_STATE, "y": (*_SSTM_STATE["y"], "growth_sum")}},
)

SCHEMAS = {1: FORMAT_1, 2: FORMAT_2, 3: FORMAT_3}

# A state need not have these. _matrix/saving.py saves a whitened tensor's blocks under this one.
RETIRED_KEYS = ("noise_sq_at_unit_lr",)

Notes = dict[str, Any]
"""Facts that have no key of their own. A place is a parameter's index in its group.

``"idle"`` lists ``(place, steps, frozen)``, and ``"late"`` lists ``(place, scalars)``.
``"consensus"`` has the entries of the run's record that _controllers/consensus.py keeps.
"""


def _from_format_1(group: Group, states: list[Any]) -> Group:
    """Format 1 knows how long a parameter was idle only from its state."""
    missed = [state.get("missed", 0) if isinstance(state, dict) else 0 for state in states]
    idle = [(place, int(steps), False) for place, steps in enumerate(missed) if steps]
    return {**group, "format_version": 2, "kind": fold_notes(group["kind"], {"idle": idle})}


def _from_format_2(group: Group, states: list[Any]) -> Group:
    """Only the states differ, and `PackedScalars.unpack` reads both forms."""
    return {**group, "format_version": 3}


MIGRATIONS: dict[int, Callable[[Group, list[Any]], Group]] = {1: _from_format_1, 2: _from_format_2}
"""From each format to the next. They take a group and its parameters' states, and copy."""


def fold_notes(name: str, notes: Notes) -> Any:
    """Return the value of ``"kind"``. Distributed checkpoints save a tuple whole."""
    notes = {key: value for key, value in notes.items() if value}
    return (name, notes) if notes else name


def unfold_notes(kind: Any) -> tuple[Any, Notes]:
    """Undo `fold_notes`."""
    is_pair = isinstance(kind, tuple | list) and len(kind) == 2 and isinstance(kind[1], dict)
    return (kind[0], kind[1]) if is_pair else (kind, {})


def migrate(group: Group, states: list[Any], name: str) -> tuple[Group, Notes]:
    """Check a saved group against its own format, and return it in the current one."""
    check_header({**group, "kind": unfold_notes(group.get("kind"))[0]}, name)
    schema = SCHEMAS[group["format_version"]]
    check_keys(group, [*schema.options.get(name, ()), "progress"], "it")
    check_keys(group["progress"], schema.progress, "the progress record")
    for state in states:
        for key, needed in schema.state.get(name, {}).items():
            if key in state:
                in_use = [required for required in needed if required not in RETIRED_KEYS]
                check_keys(state, in_use, "a parameter's state")
    while group["format_version"] < FORMAT_VERSION:
        group = MIGRATIONS[group["format_version"]](group, states)
    return {**group, "kind": name}, unfold_notes(group["kind"])[1]
