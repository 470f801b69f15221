"""Each cell sees every sample once an epoch, validates each epoch, and equals the unbroken run."""

import pytest

from tests.frameworks.scheduled_runs import (
    RUNNERS,
    SCHEDULES,
    WORKERS,
    check_cell,
)


@pytest.fixture(params=["within", "between"])
def is_between(request):
    return request.param == "between"


@pytest.mark.parametrize("workers", WORKERS)
@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("name", RUNNERS)
class TestTheGrid:
    @pytest.mark.pairwise
    def test_on_one_rank(self, name, schedule, workers, is_between, tmp_path):
        check_cell(name, schedule, workers, is_between, tmp_path)

    @pytest.mark.pairwise
    @pytest.mark.xdist_group("ranks")
    def test_on_two_ranks(self, name, schedule, workers, is_between, tmp_path, pools):
        pools[2].run(check_cell, name, schedule, workers, is_between, tmp_path)
