"""The rules of docs/architecture.md, checked on the source."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest

from tests.support import ROOT

# From the bottom up. A module may import its own layer and those before it.
LAYERS = [
    *("_formulas", "_interfaces", "_controllers", "_rules", "_backends", "_state", "_matrix"),
    *("_step", "_checkpoint", "_warnings", "_optim"),
]
UTILITIES = {"_checks", "_header", "_torch_compat", "_sharding_compat"}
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


def test_the_layers_have_no_cycle_of_imports():
    def module_of(name):
        candidates = (name, f"{name}.__init__", name.rpartition(".")[0])
        return next((candidate for candidate in candidates if candidate in TREES), None)

    graph = {
        module: {module_of(name) for name in imports_of(module)} - {None}
        for module in TREES
        if module.split(".")[1] in LAYERS
    }
    assert set(TopologicalSorter(graph).static_order()) >= graph.keys()


def test_the_formulas_do_not_import_torch():
    scalar = [module for module in TREES if module.startswith("clipopt._formulas")]
    assert not [name for module in scalar for name in imports_of(module) if "torch" in name]


def test_the_step_knows_no_rule_controller_or_preconditioner():
    assert parts_used_by("_step").isdisjoint({"_rules", "_controllers", "_matrix"})
    users = [layer for layer in LAYERS if "_matrix" in parts_used_by(layer)]
    assert users == ["_matrix", "_checkpoint", "_optim"]
    for path in (ROOT / "clipopt" / "_step").glob("*.py"):
        assert not re.search(r"(?i)whiten|bias|sstm|sgd", path.read_text(encoding="utf-8")), path


def private_torch_names(tree):
    for node in ast.walk(tree):
        names = []
        if isinstance(node, ast.Attribute):
            names = [ast.unparse(node)]
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        yield from (name for name in names if name.startswith(("torch.", "nn.")) and "._" in name)


def test_private_torch_names_stand_in_one_module():
    found = {module for module, tree in TREES.items() if any(private_torch_names(tree))}
    assert found == {"clipopt._torch_compat"}
