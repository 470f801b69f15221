"""Several ranks against one process. The checks themselves are in on_ranks.py."""

import shutil

import pytest
import torch.distributed as dist

import clipopt
from tests.frameworks.support import RECIPES, RELEASED_RECIPES
from tests.optim.releases import record_network
from tests.optim.releases.record_release import DISTRIBUTED_FORMS, FOLDER, distributed_key
from tests.optim.releases.test_released_network import resume_distributed
from tests.support import INTERPRETED, TRITON_DEVICE, needs_cpu_fsdp2, needs_triton
from tests.test_monitor import read_events, spikes_in

if not dist.is_available():
    pytest.skip("this torch has no distributed package", allow_module_level=True)

from tests.frameworks.distributed import on_fsdp1, on_ranks, on_scaled_ranks

each_recipe = pytest.mark.parametrize("name", RECIPES)
each_backend = pytest.mark.parametrize("backend", ["auto", "torch"])
ON_TRITON = pytest.param(TRITON_DEVICE, "triton", marks=needs_triton)
pytestmark = pytest.mark.xdist_group("ranks")


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    for name in ("format1", "format2", "format3", "format2-network", "format3-network"):
        shutil.unpack_archive(FOLDER / f"{name}-distributed.zip", folder / "old" / name)
        clipopt.upgrade_checkpoint(folder / "old" / name, folder / name)
    return folder


@pytest.fixture(params=[2, 3])
def ranks(request, pools):
    return pools[request.param]


@pytest.mark.parametrize(
    "backend", ["auto", "torch", *(interpreted for _, interpreted in INTERPRETED)]
)
def test_shards_give_the_sketch_of_the_whole_tensor(ranks, backend):
    ranks.run(on_ranks.shards_give_the_whole_sketch, backend)


@pytest.mark.parametrize(("device", "backend"), [("cpu", "torch"), ON_TRITON])
def test_an_overflow_in_one_shard_lowers_every_scale(pools, device, backend):
    pools[2].run(on_scaled_ranks.an_overflow_in_one_shard_lowers_every_scale, device, backend)


@pytest.mark.parametrize("sharding", ["process_group", "DTensor"])
@pytest.mark.parametrize(("device", "other"), [("cpu", "auto"), ON_TRITON])
def test_an_overflow_makes_the_same_collectives_on_every_backend(pools, device, other, sharding):
    check = on_scaled_ranks.ranks_on_different_backends_make_the_same_collectives
    pools[2].run(check, device, ["torch", other], sharding)


@each_recipe
def test_ddp(ranks, name):
    ranks.run(on_ranks.ddp, name)


@each_recipe
@pytest.mark.parametrize(
    ("mode", "backend"),
    [("global", "auto"), ("tensor", "auto"), ("tensor", "torch"), ("value", "torch")],
)
@needs_cpu_fsdp2
@pytest.mark.pairwise
def test_fsdp2_with_uneven_shards(ranks, name, mode, backend):
    ranks.run(on_ranks.fsdp2, name, mode, backend)


@pytest.mark.skipif(not INTERPRETED, reason="these ranks need Triton's interpreter")
@needs_cpu_fsdp2
@pytest.mark.parametrize(
    ("name", "mode"), [("auto-sstm", "tensor"), ("restarted-sstm-auto", "global")]
)
def test_triton_on_shards(pools, name, mode):
    pools[3].run(on_ranks.triton_on_shards, name, mode)


@pytest.mark.skipif(not INTERPRETED, reason="these ranks need Triton's interpreter")
def test_triton_on_pipeline_stages(pools):
    pools[3].run(on_ranks.pipeline_stages, "triton", 1.0)


@needs_cpu_fsdp2
def test_fsdp2_validates_the_result_and_trains_at_x(ranks):
    ranks.run(on_ranks.fsdp2_validates_the_result_and_trains_at_x)


@each_recipe
@pytest.mark.parametrize("mode", ["global", "tensor"])
@pytest.mark.pairwise
def test_replicas_count_once_and_each_mesh_costs_one_collective(ranks, name, mode):
    ranks.run(on_ranks.different_meshes, name, mode)


def test_partial_gradients_are_summed_first(ranks):
    ranks.run(on_ranks.partial_gradients)


@each_backend
@pytest.mark.parametrize(
    "name", ["sgd-fixed", "restarted-sstm-auto", "clipper-auto", "auto-sstm-matrix"]
)
@needs_cpu_fsdp2
def test_a_nan_on_one_rank_makes_all_skip(ranks, name, backend):
    ranks.run(on_ranks.one_nan_stops_all, name, backend)


@each_backend
@pytest.mark.parametrize("scale", [1.0, 1e30])
def test_pipeline_stages_share_a_norm(ranks, backend, scale):
    ranks.run(on_ranks.pipeline_stages, backend, scale)


@pytest.mark.parametrize(
    "backend", ["auto", "torch", *(interpreted for _, interpreted in INTERPRETED)]
)
def test_pipeline_stages_agree_on_the_momentum(pools, backend):
    pools[3].run(on_ranks.stages_agree_on_the_momentum, backend)


def test_pipeline_stages_may_hold_dtensors(ranks):
    ranks.run(on_ranks.pipeline_of_meshes)


@each_recipe
def test_zero_redundancy_optimizer(ranks, name):
    ranks.run(on_ranks.zero_redundancy, name)


@pytest.mark.parametrize("name", RELEASED_RECIPES)  # AutoSSTM needs a norm for each tensor
@pytest.mark.parametrize("original", [False, True])
def test_fsdp1(pools, name, original):
    pools[2].run(on_fsdp1.trains, name, original)


@pytest.mark.parametrize("original", [False, True])
@pytest.mark.parametrize("frozen", [False, True], ids=["plain", "gc.freeze"])
def test_fsdp1_validates_the_result_and_trains_at_x(pools, original, frozen):
    pools[2].run(on_fsdp1.validates_the_result_and_trains_at_x, original, frozen)


@pytest.mark.parametrize("name", ["stateless", "sgd-auto", "sstm-auto", "clipper-auto"])
@pytest.mark.parametrize("original", [False, True])
@pytest.mark.parametrize("training", [False, True])
@pytest.mark.pairwise
def test_fsdp1_resumes(pools, name, original, training):
    pools[2].run(on_fsdp1.resumes, name, original, training)


@pytest.mark.parametrize("original", [False, True])
def test_fsdp1_under_the_calls_of_trainer(pools, original):
    pools[2].run(on_fsdp1.under_the_calls_of_trainer, original)


@pytest.mark.parametrize("name", ["sgd-auto", "sstm-auto", "auto-sstm", "auto-sstm-matrix"])
def test_zero_redundancy_optimizer_resumes(pools, name):
    pools[2].run(on_ranks.zero_resumes, name)


@pytest.mark.parametrize("name", ["sgd-auto", "auto-sstm", "auto-sstm-matrix"])
@pytest.mark.parametrize(("saved_in", "loaded_in"), [("eval", "train"), ("train", "eval")])
@needs_cpu_fsdp2
def test_a_full_state_dict_loads_in_the_other_mode(pools, name, saved_in, loaded_in):
    pools[2].run(on_ranks.full_state_dict, name, saved_in, loaded_in)


@needs_cpu_fsdp2
def test_a_switch_leaves_other_models_gathered(pools):
    pools[2].run(on_ranks.other_models_stay_gathered)


def test_offloaded_norms_travel_by_the_groups_device(pools):
    pools[2].run(on_ranks.offloaded_parameters)


@pytest.mark.parametrize("name", ["sstm-auto", "auto-sstm"])
def test_a_1f1b_pipeline(pools, name):
    pools[2].run(on_ranks.one_forward_one_backward, name)


@pytest.mark.parametrize("name", ["sstm-auto", "clipper-auto"])
@needs_cpu_fsdp2
def test_set_ups_that_would_give_a_wrong_norm_are_refused(pools, name):
    pools[2].run(on_ranks.wrong_norms_are_refused, name)


@each_recipe
@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize(
    ("training", "flat", "mode"),
    [(True, False, "tensor"), (False, False, "global"), (True, True, "global")],
)
@needs_cpu_fsdp2
@pytest.mark.pairwise
def test_a_checkpoint_of_two_ranks_resumes_on_one_and_on_three(
    pools, tmp_path, name, training, flat, mode
):
    pools[2].run(on_ranks.save_half_way, name, tmp_path, training, flat, mode)
    on_ranks.resume(name, tmp_path, flat, mode)
    pools[3].run(on_ranks.resume, name, tmp_path, flat, mode)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("name", RELEASED_RECIPES)
@pytest.mark.parametrize("form", DISTRIBUTED_FORMS, ids=str)
@needs_cpu_fsdp2
@pytest.mark.pairwise
def test_a_released_checkpoint_resumes_on_one_rank_and_on_three(pools, released, name, form):
    """An automatic run began by its release's rules, so the formats are held to each other."""
    expected = None
    for version in ("format1", "format2", "format3"):
        arguments = name, released / version, *form[1:], distributed_key(name, form)
        expected = expected or on_ranks.resume(*arguments)
        on_ranks.resumes_to(expected, *arguments)
        pools[3].run(on_ranks.resumes_to, expected, *arguments)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("name", record_network.MAKERS)
@pytest.mark.parametrize("form", record_network.FORMS, ids=str)
@pytest.mark.parametrize("version", [2, 3])
@needs_cpu_fsdp2
def test_a_released_network_resumes_on_one_rank_and_on_three(pools, released, version, name, form):
    arguments = released / f"format{version}-network", name, *form
    resume_distributed(*arguments)
    pools[3].run(resume_distributed, *arguments)


@needs_cpu_fsdp2
def test_only_rank_zero_writes_to_tensorboard(pools, tmp_path):
    pools[2].run(on_ranks.only_rank_zero_writes, tmp_path)
    assert [bool(read_events(tmp_path / rank).Tags()["scalars"]) for rank in "01"] == [True, False]


@pytest.mark.parametrize("name", ["restarted-sstm-auto", "clipper-fixed"])
def test_accelerate_on_two_ranks(pools, name):
    pools[2].run(on_ranks.accelerate_with_shards, name)


def test_a_spike_on_another_rank_is_named_with_every_rank_s_label(pools, tmp_path):
    pools[2].run(on_ranks.monitors_merge_their_stages, tmp_path)
    ((step, lines),) = spikes_in(tmp_path).items()
    assert (step, lines[2:4]) == (
        17,
        ["    label: rank 0: batch 32", "    label: rank 1: batch 33"],
    )
    assert lines[5].split() == ["500", "500", "stage_1.weight"]
