"""The layering of docs/architecture.md, checked on the source."""

import ast
from importlib.util import resolve_name

import pytest

from tests.support import ROOT

# From the bottom up. A module may import its own layer and those before it.
LAYERS = ["_methods", "_backends", "_matrix", "_engine", "_optim"]
UTILITIES = {"_checks", "_torch_compat", "_sharding_compat"}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in sorted((ROOT / "clipopt").rglob("*.py"))
}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in FILES.items()}


def imports_of(module):
    """Return the full names of what a module imports, anywhere in it."""
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            found |= {f"{base}.{alias.name}" for alias in node.names}
    return found


def parts_used_by(*parts):
    names = [
        name for module in TREES if module.split(".")[1] in parts for name in imports_of(module)
    ]
    return {name.split(".")[1] for name in names if name.startswith("clipopt.")}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    assert parts_used_by(layer) <= {*LAYERS[: LAYERS.index(layer) + 1], *UTILITIES}


def test_the_utilities_and_the_reference_import_no_layer():
    assert parts_used_by(*UTILITIES) <= UTILITIES
    assert parts_used_by("reference") == set()
