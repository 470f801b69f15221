"""Write api.md from the docstrings: ``make docs``."""

import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

MODULES = (
    "clipopt",
    "clipopt.schedules",
    "clipopt.theory",
    "clipopt.datasets",
    "clipopt.linear",
    "clipopt.diagnostics",
    "clipopt.integrations.tensorboard",
    "clipopt.integrations.lightning",
    "clipopt.integrations.transformers",
    "clipopt.integrations.stable_baselines3",
)
_SECTION = re.compile(
    r"^(Args|Attributes|Returns|Yields|Raises|Example):\n((?:    .*\n?|\n)+)", re.M
)


def render() -> str:
    """Return the page."""
    parts = ["# API reference", "`make docs` writes this page from the docstrings."]
    for module in map(importlib.import_module, MODULES):
        parts += [f"## {module.__name__}", _prose(module)]
        for name in module.__all__:
            parts += _describe(name, getattr(module, name), "###")
    return "\n\n".join(parts) + "\n"


def _describe(name: str, member: Any, heading: str) -> Iterator[str]:
    if isinstance(member, tuple):
        yield from (f"{heading} {name}", ", ".join(f"`{item}`" for item in member))
    elif inspect.isfunction(member):
        yield from (f"{heading} {name}", f"`{name}{_signature(member)}`", _prose(member))
    elif isinstance(member, property) or hasattr(member, "attrname"):
        yield from (f"{heading} {name}", _prose(member))
    elif inspect.isclass(member) and member.__module__.startswith("clipopt"):
        yield f"{heading} {name}"
        has_own_init = getattr(member.__init__, "__module__", "").startswith("clipopt")
        if "Attributes:" not in (member.__doc__ or "") and has_own_init:
            yield f"`{name}{_signature(member.__init__)}`"
        yield _prose(member)
        if not name.endswith("Callback") and not issubclass(member, tuple):
            # A private base has no entry of its own.
            bases = [base for base in member.__bases__ if base.__module__.startswith("clipopt._")]
            owners = {key: cls for cls in (*bases, member) for key in vars(cls)}
            for attribute, owner in owners.items():
                value = vars(owner)[attribute]
                if not attribute.startswith("_") and _is_defined_in(owner, value):
                    yield from _describe(
                        f"{name}.{attribute}", getattr(value, "__func__", value), "####"
                    )


def _is_defined_in(cls: type, value: Any) -> bool:
    # torch copies a wrapped step into each class that has been instantiated.
    function = getattr(value, "fget", None) or getattr(value, "func", value)
    return getattr(function, "__qualname__", "").startswith(f"{cls.__name__}.")


def _signature(function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in parameters
        if parameter.name not in ("self", "cls")
    ]
    text = re.sub(r"<function (\S+) at \w+>", r"\1", str(inspect.Signature(bare)))
    return re.sub(r"[\w.]+<lambda>", "...", text)


def _prose(member: Any) -> str:
    text = inspect.cleandoc(member.__doc__ or "").replace("``", "`").replace("::\n", ":\n")
    return _SECTION.sub(_section, text).strip()


def _section(match: re.Match[str]) -> str:
    title, body = match[1], textwrap.dedent(match[2]).strip()
    if title == "Example":
        return f"```pycon\n{body}\n```\n\n"
    items = re.sub(r"^(\**\w+):", r"- `\1`:", body.replace("\n    ", " "), flags=re.M)
    return f"{title}:\n\n{items}\n\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(render(), encoding="utf-8")
