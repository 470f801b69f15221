"""Ranks that share the whitening, against one process. The checks are in on_sharing_ranks.py."""

import pytest
import torch.distributed as dist

from tests.support import needs_cpu_fsdp2

if not dist.is_available():
    pytest.skip("this torch has no distributed package", allow_module_level=True)

from tests.frameworks import on_sharing_ranks as checks

pytestmark = pytest.mark.xdist_group("ranks")
each_way = pytest.mark.parametrize("how", ["ddp", pytest.param("fsdp2", marks=needs_cpu_fsdp2)])
each_size = pytest.mark.parametrize("size", [2, 3])


@each_way
@each_size
def test_the_run_matches_one_process(pools, size, how):
    pools[size].run(checks.takes_the_steps_of_one_process, how)


@each_way
@each_size
def test_each_rank_holds_and_does_its_share(pools, size, how):
    pools[size].run(checks.holds_and_does_its_share, how)


@each_way
def test_a_step_makes_a_few_collectives_whatever_the_number_of_matrices(pools, how):
    pools[2].run(checks.collectives_do_not_grow_with_the_model, how)


def test_without_replicas_one_rank_may_step_and_save_alone(pools):
    pools[2].run(checks.ddp_without_replicas_steps_on_one_rank)


@each_way
@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("flat", [False, True])
def test_a_checkpoint_of_two_ranks_resumes_on_one_and_on_three(pools, tmp_path, how, flat):
    pools[2].run(checks.save_half_way, how, tmp_path, flat)
    checks.resume("alone", tmp_path, flat)
    pools[3].run(checks.resume, how, tmp_path, flat)


def test_one_rank_can_save_the_matrices_of_all(pools):
    pools[2].run(checks.one_rank_saves_for_all)
