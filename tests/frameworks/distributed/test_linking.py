"""An optimizer that is given a model with BatchNorm, on several ranks."""

import copy

import pytest
import torch
import torch.distributed as dist
from torch import nn

from clipopt import AutoSSTM
from tests.optim.test_link import Net, batch, expected, fit
from tests.support import needs_cpu_fsdp2

pytestmark = pytest.mark.xdist_group("ranks")


def one_rank_validates_alone(given):
    model = Net(norm=True)
    wrapper = nn.parallel.DistributedDataParallel(model)
    optimizer = AutoSSTM({"inner": model, "wrapper": wrapper}[given])
    fit(wrapper, optimizer, range(12))
    if dist.get_rank() == 0:
        with torch.no_grad():
            found = model.eval()(batch(0)[0])
        torch.testing.assert_close(found, expected(steps=12, norm=True)[2](batch(0)[0]))
        wrapper.state_dict()
        optimizer.state_dict()
    fit(wrapper.train(), optimizer, range(12, 20))
    torch.testing.assert_close(list(model.parameters()), expected(norm=True)[0])


@pytest.mark.parametrize("given", ["inner", "wrapper"])
def test_under_ddp_one_rank_may_validate_alone(pools, given):
    pools[2].run(one_rank_validates_alone, given)


def shards_are_saved_and_resumed():
    from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    def sharded():
        model, mesh = Net(norm=True), init_device_mesh("cpu", (dist.get_world_size(),))
        model.first.bias.requires_grad_(False)  # before BatchNorm, its gradient is rounding error
        fully_shard(model.first, mesh=mesh)
        return fully_shard(model, mesh=mesh), AutoSSTM(model)

    (model, optimizer), (resumed, loading), plain = sharded(), sharded(), Net(norm=True)
    plain.first.bias.requires_grad_(False)
    fit(plain, AutoSSTM(plain), range(20))
    fit(model, optimizer, range(12))
    weights, state = get_state_dict(model, optimizer)
    state = copy.deepcopy(state)
    fit(model, optimizer, range(12, 20))
    set_state_dict(resumed, loading, model_state_dict=weights, optim_state_dict=state)
    fit(resumed, loading, range(12, 20))
    with torch.no_grad():
        outputs = [each.eval()(batch(0)[0]) for each in (model, resumed, plain)]
    assert outputs[0].equal(outputs[1])
    torch.testing.assert_close(outputs[0], outputs[2], rtol=0, atol=2e-3)


@needs_cpu_fsdp2
def test_under_fsdp2_it_validates_saves_and_resumes(pools):
    pools[2].run(shards_are_saved_and_resumed)
