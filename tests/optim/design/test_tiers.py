"""The choice of cases in tests/tiers.py."""

from itertools import combinations, product

from tests.tiers import covering, installed_by, on_one_backend

GRID = {case: dict(enumerate(case)) for case in product("abcde", "xyz", "01", "pq")}


def pairs_in(cases):
    return {pair for case in cases for pair in combinations(case, 2)}


def test_a_pairwise_design_has_every_pair_in_far_fewer_cases():
    chosen = covering(GRID, 2)
    assert pairs_in(chosen) == pairs_in(GRID)
    assert len(chosen) <= 17


def test_a_design_of_strength_1_has_every_value():
    chosen = covering(GRID, 1)
    assert (set().union(*chosen), len(chosen)) == (set("abcdexyz01pq"), 5)


def test_one_backend_keeps_every_case_of_the_other_parameters():
    cases = {case: {"place": case[0], "option": case[1]} for case in product("ft", "xy")}
    assert on_one_backend(cases | {"only": {"place": "t", "option": "z"}}) == [
        ("f", "x"),
        ("f", "y"),
        "only",
    ]


def test_the_test_extra_has_what_its_packages_need_and_no_framework():
    installed = installed_by("clipopt", ["test"])
    assert {"torch", "scipy", "numpy", "pytest"} <= installed
    assert not {"torchvision", "transformers", "matplotlib"} & installed
