"""Leaving no change half made."""

from collections.abc import Callable, Mapping, MutableMapping
from contextlib import ExitStack
from typing import Any


def complete(action: Callable[[], object]) -> None:
    """Run to its end an action that needs little memory and may be repeated, despite any Ctrl-C."""
    try:
        action()
    except Exception:
        action()
        raise
    except BaseException:
        complete(action)
        raise


def replace_entries(old: MutableMapping[Any, Any], new: Mapping[Any, Any]) -> None:
    """Make a dict that others hold equal to another."""
    old.update(new)
    for key in old.keys() - new.keys():
        del old[key]


def call_with_hooks(action: Callable[[], object], *hooks: tuple[Any, Callable[..., Any]]) -> Any:
    """Register each hook by its function for one call. One that a Ctrl-C leaves does nothing."""
    is_on = [True]
    try:
        with ExitStack() as stack:
            for register, hook in hooks:
                stack.enter_context(register(lambda *args, f=hook: f(*args) if is_on else None))
            return action()
    finally:
        is_on.clear()
