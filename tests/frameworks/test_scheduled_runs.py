"""Each cell sees every sample once an epoch, validates each epoch, and equals the unbroken run."""

import pytest
from accelerate import Accelerator

from tests.frameworks.scheduled_runs import (
    RUNNERS,
    SCHEDULES,
    WORKERS,
    Run,
    check_cell,
    model_and_optimizer,
)
from tests.frameworks.support import fit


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


def test_a_schedule_that_accelerate_would_start_again_gets_a_warning():
    run, accelerator = Run("growing", "0", None), Accelerator(cpu=True)
    _, optimizer, loader = accelerator.prepare(*model_and_optimizer(), run.loader(run.sampler()))
    fit(*(earlier := model_and_optimizer()), range(2))
    optimizer.load_state_dict(earlier[1].state_dict())
    with pytest.warns(RuntimeWarning, match="register_for_checkpointing"):
        next(iter(loader))
