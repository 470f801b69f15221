"""Checks of arguments, and of the header of a state dict. Each error names what is wrong."""

import importlib
import math
from collections.abc import Collection
from numbers import Integral, Real
from types import ModuleType
from typing import Any


def is_real(value: object) -> bool:
    """Say whether the value is a real number; a bool is taken for a mistake."""
    return isinstance(value, Real) and not isinstance(value, bool)


def require(holds: bool, name: str, value: object, allowed: str) -> None:
    """Raise a ``ValueError`` unless the condition holds."""
    if not holds:
        raise ValueError(f"{name} must be {allowed}, got {value!r}")


def positive(name: str, value: Any) -> float:
    """Return a finite number above 0."""
    require(is_real(value) and 0 < value < math.inf, name, value, "a finite number > 0")
    return float(value)


def nonnegative(name: str, value: Any) -> float:
    """Return a finite number of at least 0."""
    require(is_real(value) and 0 <= value < math.inf, name, value, "a finite number >= 0")
    return float(value)


def fraction(name: str, value: Any) -> float:
    """Return a number in (0, 1]."""
    require(is_real(value) and 0 < value <= 1, name, value, "a number in (0, 1]")
    return float(value)


def below_one(name: str, value: Any) -> float:
    """Return a number in [0, 1)."""
    require(is_real(value) and 0 <= value < 1, name, value, "a number in [0, 1)")
    return float(value)


def integer(name: str, value: Any, least: int = 1) -> int:
    """Return an integer of at least ``least``."""
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    require(is_integer and value >= least, name, value, f"an integer >= {least}")
    return int(value)


def flag(name: str, value: object) -> bool:
    """Return a bool."""
    require(value in (True, False), name, value, "True or False")
    return bool(value)


def flag_or_none(name: str, value: object) -> bool | None:
    """Return a bool, or ``None``."""
    return None if value is None else flag(name, value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return one of the given strings."""
    allowed = "one of " + ", ".join(map(repr, choices))
    require(isinstance(value, str) and value in choices, name, value, allowed)
    return str(value)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, which could not be imported ({error}); "
            f'run pip install ".[{extra}]" in a clone of clipopt, or add clipopt[{extra}] '
            "to your requirements"
        ) from error


# The header that every state dict carries, its format and its class, and the checks of it.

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


def check_keys(record: object, keys: Collection[str], what: str) -> None:
    """Raise unless the record holds all the keys."""
    missing = [key for key in keys if not isinstance(record, dict) or key not in record]
    if missing:
        raise ValueError(f"the state dict is incomplete: {what} lacks {', '.join(missing)}")
