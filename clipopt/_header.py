"""The header that every state dict carries, its format and its class, and the checks of it."""

from collections.abc import Collection
from typing import Any

FORMAT_VERSION = 4

StateDict = dict[str, Any]


def header(kind: str) -> StateDict:
    """Return the entries that say who wrote a state dict, and in which format."""
    return {"format_version": FORMAT_VERSION, "kind": kind}


def check_header(saved: Any, kind: str, keys: Collection[str] = ()) -> None:
    """Refuse a state dict of another class or a newer format, or one that lacks some keys."""
    version = saved.get("format_version") if isinstance(saved, dict) else None
    if not isinstance(version, int) or version < 1:
        raise ValueError(
            f"this is no state dict of {kind}: it has no format_version. If it is another "
            "optimizer's, load only the model's weights"
        )
    if version > FORMAT_VERSION:
        raise ValueError(
            f"this state dict has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade clipopt"
        )
    if saved.get("kind") != kind:
        raise ValueError(f"this state dict is of a {saved.get('kind')}, not of a {kind}")
    check_keys(saved, keys, "it")


def check_keys(record: Any, keys: Collection[str], what: str) -> None:
    """Raise unless the record holds all the keys."""
    missing = [key for key in keys if not isinstance(record, dict) or key not in record]
    if missing:
        raise ValueError(f"the state dict is incomplete: {what} lacks {', '.join(missing)}")
