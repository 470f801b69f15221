"""Each way of loading into a new optimizer, for every class. See on_checkpoints.py."""

import shutil

import pytest
import torch.distributed as dist

import clipopt
from tests.support import needs_cpu_fsdp2

if not dist.is_available():
    pytest.skip("this torch has no distributed package", allow_module_level=True)

from tests.frameworks.distributed import on_checkpoints as checks
from tests.optim.releases.record_ranks import RUNS, key_of
from tests.optim.releases.record_release import FOLDER

pytestmark = [
    pytest.mark.xdist_group("ranks"),
    pytest.mark.filterwarnings("ignore:torch.distributed is"),
    needs_cpu_fsdp2,
]
each_class = pytest.mark.parametrize("name", checks.CLASSES)
each_mode = pytest.mark.parametrize("training", [True, False])
ROUNDING = 1e-5  # another number of ranks sums the gradients in another order


@each_class
@each_mode
@pytest.mark.parametrize("way", ["plain", "full", "broadcast"])
def test_a_state_dict_resumes_bit_for_bit_under_fsdp2(pools, name, training, way):
    pools[2].run(checks.resumes_from_memory, name, "fsdp2", way, training)


@each_class
@each_mode
@pytest.mark.parametrize("way", checks.IN_FOLDERS)
def test_a_folder_resumes_on_as_many_ranks_and_on_others(pools, tmp_path, name, training, way):
    pools[2].run(checks.save_to_folder, name, "fsdp2", way, training, tmp_path)
    pools[2].run(checks.assert_resumes, name, "fsdp2", way, (tmp_path, "run"))
    pools[3].run(checks.assert_resumes, name, "fsdp2", way, (tmp_path, "run"), ROUNDING)
    checks.assert_resumes(name, "alone", way, (tmp_path, "run"), ROUNDING)


@each_mode
@pytest.mark.parametrize("layout", ["fsdp1", "fsdp1-original"])
@pytest.mark.parametrize("way", ["full", *checks.IN_FOLDERS])
def test_fsdp1_resumes(pools, tmp_path, layout, way, training):
    if way == "full":
        pools[2].run(checks.resumes_from_memory, "sstm", layout, way, training)
    else:
        pools[2].run(checks.save_to_folder, "sstm", layout, way, training, tmp_path)
        pools[2].run(checks.assert_resumes, "sstm", layout, way, (tmp_path, "run"))


@each_mode
def test_zero_loads_a_checkpoint_into_the_optimizer_that_saved_it(pools, training):
    pools[2].run(checks.zero_goes_back_to_its_own_checkpoint, training)


@pytest.mark.parametrize("layout", ["ddp", "fsdp2"])
def test_these_runs_have_a_shared_and_a_divided_matrix(pools, layout):
    pools[2].run(checks.the_matrices_are_shared_and_divided, layout)


def test_a_nan_in_one_shard_is_refused_on_every_rank(pools):
    pools[2].run(checks.a_nan_in_one_shard_is_refused_on_every_rank)


@pytest.fixture(scope="module")
def format_3(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format3")
    shutil.unpack_archive(FOLDER / "format3-ranks.zip", folder / "old")
    clipopt.upgrade_checkpoint(folder / "old", folder / "new")
    clipopt.upgrade_checkpoint(folder / "old" / "rank0.pt", folder / "full.pt")
    return folder


@pytest.mark.parametrize("run", RUNS, ids=key_of)
def test_format_3_resumes(pools, format_3, run):
    (name, layout, way, _), key = run, key_of(run)
    if way == "plain":
        files = [format_3 / "old" / f"rank{rank}.pt" for rank in (0, 1)]
        pools[2].run(checks.resumes_from_file, name, layout, way, files, key)
    elif way == "full":
        for how in ("full", "broadcast") if layout == "fsdp2" else ("full",):
            pools[2].run(checks.resumes_from_file, name, layout, how, [format_3 / "full.pt"], key)
    else:
        pools[3].run(checks.assert_released_run_goes_on, name, layout, way, (format_3 / "new", key))


@pytest.mark.parametrize("name", ["sstm", "clipper"])
def test_an_old_full_state_dict_that_is_broadcast_asks_to_be_upgraded(pools, format_3, name):
    file, key = format_3 / "old" / "rank0.pt", f"{name}-fsdp2-full-True"
    with pytest.raises(AssertionError, match="upgrade_checkpoint"):
        pools[2].run(checks.load_by_broadcast, name, file, key)
