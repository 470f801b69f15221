"""A short check on two real processes. tests/frameworks/distributed/ has the full ones."""

import pytest
import torch.distributed as dist

from tests.support import needs_cpu_fsdp2

if not dist.is_available():
    pytest.skip("this torch has no distributed package", allow_module_level=True)

from tests.frameworks.distributed import on_ranks
from tests.frameworks.ranks import Ranks


@needs_cpu_fsdp2
def test_two_ranks_take_the_steps_of_one_process(tmp_path):
    ranks = Ranks(2, tmp_path)
    try:
        ranks.run(on_ranks.fsdp2, "auto-sstm", "tensor", "auto")
        ranks.run(on_ranks.one_nan_stops_all, "sstm-auto", "torch")
        ranks.run(on_ranks.pipeline_stages, "auto", 10.0)
    finally:
        ranks.close()
