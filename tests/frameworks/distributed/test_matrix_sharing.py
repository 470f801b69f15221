"""Ranks that share the whitening, against one process. The checks are in on_sharing_ranks.py."""

import pytest
import torch.distributed as dist

from tests.support import needs_cpu_fsdp2

if not dist.is_available():
    pytest.skip("this torch has no distributed package", allow_module_level=True)

from clipopt._sharding_compat import can_checkpoint_spans
from tests.frameworks.distributed import on_sharing_ranks as checks

pytestmark = pytest.mark.xdist_group("ranks")
needs_spans = pytest.mark.skipif(
    not can_checkpoint_spans(), reason="on this torch, each replica owns whole tensors"
)
each_size = pytest.mark.parametrize("size", [2, 3])


def case(how, kind, *others):
    if how == "fsdp2":
        return pytest.param(how, kind, *others, marks=needs_cpu_fsdp2)
    return pytest.param(how, kind, *others, marks=[needs_spans] * (kind in checks.DIVIDED))


def each_way(*kinds):
    cases = [case(how, kind) for how in ("ddp", "fsdp2") for kind in kinds]
    return pytest.mark.parametrize(("how", "kind"), cases)


@each_way("deep", *checks.DIVIDED)
@each_size
def test_the_run_matches_one_process(pools, size, how, kind):
    pools[size].run(checks.takes_the_steps_of_one_process, how, kind)


@each_way("deep", "experts")
@each_size
def test_each_rank_holds_and_does_its_share(pools, size, how, kind):
    pools[size].run(checks.holds_and_does_its_share, how, kind)


@pytest.mark.parametrize(
    ("how", "kind", "least", "most"),
    [
        *(case("ddp", kind, 1, 2) for kind in ("deep", "deeper")),
        *(case("fsdp2", kind, 3, 5) for kind in ("deep", "deeper")),
        *(case("ddp", kind, 3, 5) for kind in ("tall", "experts")),
        *(case("fsdp2", kind, 5, 8) for kind in ("tall", "experts")),
    ],
)
def test_a_step_makes_a_few_collectives_whatever_the_number_of_blocks(
    pools, how, kind, least, most
):
    pools[2].run(checks.makes_few_collectives, how, kind, least, most)


def test_without_replicas_one_rank_may_step_and_save_alone(pools):
    pools[2].run(checks.ddp_without_replicas_steps_on_one_rank)


@each_way("deep", "tall")
@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("flat", [False, True])
def test_a_checkpoint_of_two_ranks_resumes_on_one_and_on_three(pools, tmp_path, how, kind, flat):
    pools[2].run(checks.save_half_way, how, kind, tmp_path, flat)
    checks.resume("alone", kind, tmp_path, flat)
    pools[3].run(checks.resume, how, kind, tmp_path, flat)


@needs_spans
@pytest.mark.parametrize("worker", ["thread", "process"])
def test_a_checkpoint_saved_in_the_background_has_every_block(pools, tmp_path, worker):
    pools[2].run(checks.save_half_way, "ddp", "experts", tmp_path, False, worker)
    pools[3].run(checks.resume, "ddp", "experts", tmp_path, False)


@pytest.mark.parametrize("kind", ["deep", "tall"])
def test_one_rank_can_save_the_matrices_of_all(pools, kind):
    pools[2].run(checks.one_rank_saves_for_all, kind)


@pytest.mark.parametrize("kind", ["deep", "tall"])
def test_each_replica_resumes_from_its_own_state_dict(pools, kind):
    pools[2].run(checks.each_rank_resumes_from_its_own_file, kind)
