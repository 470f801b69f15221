"""Checks of arguments. Each error names the argument, its value and what is allowed."""

import importlib
import math
from collections.abc import Collection
from numbers import Integral, Real
from types import ModuleType
from typing import Any


def is_real(value: Any) -> bool:
    """Say whether the value is a real number; a bool is taken for a mistake."""
    return isinstance(value, Real) and not isinstance(value, bool)


def require(holds: bool, name: str, value: Any, allowed: str) -> None:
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


def flag(name: str, value: Any) -> bool:
    """Return a bool."""
    require(value in (True, False), name, value, "True or False")
    return bool(value)


def flag_or_none(name: str, value: Any) -> bool | None:
    """Return a bool, or ``None``."""
    return None if value is None else flag(name, value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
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
