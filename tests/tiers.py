"""A pytest plugin that divides the tests into named tiers. CONTRIBUTING.md has the commands.

``--tier quick`` runs `QUICK_PATHS`, except for tests marked ``slow`` and for Triton's interpreter.
It cannot import the packages of other extras than ``test``, even where they are installed.
``--tier slow`` runs all the rest. With no ``--tier``, both run.

A test marked ``backend_free`` checks code that no backend touches, and runs on one of them.

Two grids are too large to run whole, unless ``--exhaustive`` is given:

- A test marked ``pairwise`` runs cases in which every two values of its parameters meet.
- The interpreter takes the common suite in `INTERPRETED_CONFIGURATIONS`, with each value of a
  test's other parameters once.
"""

import sys
from collections import defaultdict
from importlib.metadata import packages_distributions, requires
from itertools import combinations

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support import CONFIGURATIONS, ROOT

QUICK_PATHS = [ROOT / "tests" / name for name in ("optim", "scheduling", "test_theory.py")]
# Between them: both update kernels, averaging, restarts, and a fixed and an automatic threshold.
INTERPRETED_CONFIGURATIONS = {"restarted-sgd", "auto-sstm"}
CONFIGURATION_FIXTURES = ("make", "make_fixed", "make_automatic")


def pytest_addoption(parser):
    parser.addoption("--tier", choices=["quick", "slow"], help="run only this tier")
    parser.addoption("--exhaustive", action="store_true", help="run every case of every grid")


def installed_by(name, extras):
    """Return the names of the distributions that ``pip install name[extras]`` asks for."""
    seen, waiting = set(), [(name, extra) for extra in ("", *extras)]
    while waiting:
        if (wanted := waiting.pop()) in seen:
            continue
        seen.add(wanted)
        for needed in map(Requirement, requires(wanted[0]) or ()):
            if needed.marker is None or needed.marker.evaluate({"extra": wanted[1]}):
                name = canonicalize_name(needed.name)
                waiting += [(name, extra) for extra in ("", *needed.extras)]
    return {name for name, _ in seen}


def modules_beyond_the_test_extra():
    named = {canonicalize_name(Requirement(line).name) for line in requires("clipopt")}
    # Older Pythons put setuptools into every new environment.
    others = named - installed_by("clipopt", ["test"]) - {"setuptools"}
    return {
        module
        for module, distributions in packages_distributions().items()
        if set(map(canonicalize_name, distributions)) <= others
    }


def pytest_configure(config):
    # Otherwise a test could pass in a developer's environment, and fail in a new one.
    if config.getoption("tier") == "quick":
        sys.modules.update(dict.fromkeys(modules_beyond_the_test_extra() - sys.modules.keys()))


def is_quick_path(path):
    return any(path.is_relative_to(quick) for quick in QUICK_PATHS)


def pytest_ignore_collect(collection_path, config):
    # The other files import packages that the quick tier does not install.
    if config.getoption("tier") == "quick" and collection_path.is_file():
        return not is_quick_path(collection_path) or None
    return None


def axes_of(item):
    """Return a case's parameters, with the ``make`` fixture's split into a place and a name."""
    axes = {}
    for name, value in getattr(getattr(item, "callspec", None), "params", {}).items():
        if name == "make" and isinstance(value, str):
            device, backend, axes["configuration"] = value.split("-", 2)
            axes["place"] = device, backend
        elif name in ("place", "any_place"):
            axes["place"] = value
        elif name in CONFIGURATION_FIXTURES:
            axes["configuration"] = value
        else:
            axes[name] = value if isinstance(value, str | int | None) else id(value)
    return axes


def is_interpreted(item):
    return axes_of(item).get("place") == ("cpu", "triton")


def covering(cases, strength):
    """Return some of the cases, which have every combination of ``strength`` values that all have.

    ``cases`` maps each case to its parameters. Of two that add as much, the first is taken.
    """
    adds = {
        case: set(combinations(axes.items(), min(strength, len(axes))))
        for case, axes in cases.items()
    }
    missing, chosen = set().union(*adds.values()), []
    while missing:
        chosen.append(max(adds, key=lambda case: len(adds[case] & missing)))
        missing -= adds[chosen[-1]]
    return chosen


def on_one_backend(cases):
    """Return the first of the cases that differ only in their place."""
    firsts = {}
    for case, axes in cases.items():
        firsts.setdefault(repr({**axes, "place": None}), case)
    return list(firsts.values())


def cases_to_run(cases, exhaustive):
    """Return those cases of one test function that are run."""
    # By name, "cpu-fused" comes before the slower "cpu-torch".
    cases = sorted(cases, key=lambda case: case.name)
    native = {case: axes_of(case) for case in cases if not is_interpreted(case)}
    interpreted = {case: axes_of(case) for case in cases if is_interpreted(case)}
    if cases[0].get_closest_marker("many_steps"):
        interpreted = {}
    if cases[0].get_closest_marker("backend_free"):
        return on_one_backend(native)
    if exhaustive:
        return [*native, *interpreted]
    left_out = CONFIGURATIONS.keys() - INTERPRETED_CONFIGURATIONS
    interpreted = {
        case: axes
        for case, axes in interpreted.items()
        if axes.get("configuration") not in left_out
    }
    is_pairwise = cases[0].get_closest_marker("pairwise")
    return [*(covering(native, 2) if is_pairwise else native), *covering(interpreted, 1)]


def tier_of(item):
    is_slow = item.get_closest_marker("slow") or is_interpreted(item)
    return "quick" if is_quick_path(item.path) and not is_slow else "slow"


@pytest.hookimpl(tryfirst=True)  # before -k, which must not change the choice of cases
def pytest_collection_modifyitems(config, items):
    by_function = defaultdict(list)
    for item in items:
        by_function[item.nodeid.partition("[")[0]].append(item)
    exhaustive, tier = config.getoption("exhaustive"), config.getoption("tier")
    chosen = {case for cases in by_function.values() for case in cases_to_run(cases, exhaustive)}
    chosen = {case for case in chosen if tier in (None, tier_of(case))}
    config.hook.pytest_deselected(items=[item for item in items if item not in chosen])
    items[:] = [item for item in items if item in chosen]
