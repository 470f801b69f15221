import gc

import pytest
import torch
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers
from hypothesis.internal.constants_ast import Constants

from tests.optim.design.example_rule import ClippedTensorRMS
from tests.support import AUTOMATIC, CONFIGURATIONS, FIXED, INTERPRETED, PLACES, Maker

collect_ignore = ["triton/compile_kernels.py"]  # a script, which needs Triton
pytest_plugins = ["tests.tiers", "tests.triton.interpreter"]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")
# Hypothesis also draws the literals of whatever modules are imported, which the order decides.
providers._get_local_constants = Constants
torch.set_num_threads(1)


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk through all of torch and every test


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(params=PLACES, ids="-".join)
def place(request):
    return request.param


@pytest.fixture
def maker(place):
    """`Maker`, on each device and backend in turn."""
    return lambda cls, **options: Maker(cls, options).on(*place)


EVERY_MAKER = {
    "-".join((*place, name)): maker.on(*place)
    for name, maker in (CONFIGURATIONS | {"example-rule": Maker(ClippedTensorRMS)}).items()
    for place in PLACES + INTERPRETED
    if maker.cls._rule.kernel or place[1] == "torch"
}


@pytest.fixture(params=EVERY_MAKER)
def make(request):
    """Every optimizer, on every device and backend that takes it: the common suite."""
    return EVERY_MAKER[request.param]


@pytest.fixture(params=PLACES + INTERPRETED, ids="-".join)
def any_place(request):
    """`place`, and Triton's interpreter too, for tests of few steps."""
    return request.param


@pytest.fixture(params=FIXED)
def make_fixed(request, any_place):
    return FIXED[request.param].on(*any_place)


@pytest.fixture(params=AUTOMATIC)
def make_automatic(request, any_place):
    return AUTOMATIC[request.param].on(*any_place)
