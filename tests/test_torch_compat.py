"""Each private name of torch that the library relies on still does what it did."""

import subprocess
import sys

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch._dynamo.testing import CompileCounter

from clipopt import _sharding_compat as sharding
from clipopt import _torch_compat as compat


def test_a_loader_s_iterator_is_known_and_collates_a_new_type():
    class Word(str):
        pass

    compat.register_collate(Word, lambda words, **_: "".join(words))
    iterator = iter(torch.utils.data.DataLoader([Word("a"), Word("b")], batch_size=2))
    assert list(map(compat.is_loader_iterator, (iterator, iter([])))) == [True, False]
    assert next(iterator) == "ab"


def test_the_foreach_operations():
    tensors = compat.foreach_add([torch.zeros(2), torch.zeros(1)], [3.0, 4.0])
    compat.foreach_add_(tensors, [torch.ones(2), torch.ones(1)])
    assert [norm.item() for norm in compat.foreach_norm(tensors, 1)] == [8, 5]
    compat.foreach_copy_(tensors[:1], [torch.full((2,), 7.0)])
    compat.foreach_zero_(tensors[1:])
    assert [tensor.tolist() for tensor in tensors] == [[7, 7], [0]]


@pytest.mark.parametrize("shape", [(1,), (0, 3)])
def test_tensors_are_flattened_and_unflattened(shape):
    tensors = [torch.arange(6.0).view(2, 3).t(), torch.ones(shape), torch.tensor(7.0)]
    vector = compat.flatten_tensors(tensors)
    compat.foreach_mul_([vector], torch.tensor(2.0))
    torch.testing.assert_close(
        compat.unflatten(vector, tensors), [2 * tensor for tensor in tensors]
    )


def test_a_write_raises_the_version_unless_it_goes_through_data():
    tensor = torch.ones(1)
    tensor.add_(1).data.add_(1)
    assert compat.version_of(tensor) == 1


WITHOUT_PRIVATE_NAMES = """
import torch
from torch._C import _nn
from torch._C._dynamo import guards
from torch.nn.modules import batchnorm
import torch._dynamo  # torch's own optimizers import it, and it needs these names

if {removes}:
    gone = [(torch, name) for name in dir(torch) if name.startswith("_foreach_")]
    gone += [(torch, "_disable_dynamo"), (guards, "TensorGuards"), (guards, "dict_version")]
    gone += [(_nn, "flatten_dense_tensors"), (_nn, "unflatten_dense_tensors")]
    for owner, name in [*gone, (batchnorm, "_BatchNorm"), (torch.utils, "_pytree")]:
        delattr(owner, name)
from clipopt import AutoSSTM, RestartedClippedSSTM
for backend in ("auto", "torch"):
    for build in (AutoSSTM, lambda *a, **k: RestartedClippedSSTM(*a, restart_every=2, **k)):
        params = [torch.arange(4.0), torch.ones(2)]
        optimizer = build(params, backend=backend)
        for step in range(6):
            for param in params:
                param.grad = param - 5
            optimizer.step()
            optimizer.load_state_dict(optimizer.state_dict())
        print(params[0].tolist(), optimizer.active_backend)
"""


def test_without_the_private_names_that_save_time_the_steps_are_the_same():
    outputs = [
        subprocess.check_output([sys.executable, "-c", WITHOUT_PRIVATE_NAMES.format(removes=flag)])
        for flag in (True, False)
    ]
    assert outputs[0] == outputs[1] != b""


@pytest.mark.parametrize(
    "other",
    [
        torch.zeros(3, 2),
        torch.zeros(3, 2).T,
        torch.zeros(2, 3, dtype=torch.float64),
        torch.zeros(2, 3, device="meta"),
        torch.zeros(2, 3).to_sparse(),
        torch.zeros(2, 3)._neg_view(),
        nn.Parameter(torch.zeros(2, 3), requires_grad=False),
    ],
    ids=["shape", "strides", "dtype", "device", "sparse", "negated", "type"],
)
def test_the_check_of_metadata_ignores_only_values_and_addresses(other):
    is_alike = compat.metadata_check([torch.ones(1), torch.ones(2, 3)])
    assert is_alike([torch.zeros(1), torch.zeros(2, 3)])
    assert not is_alike([torch.zeros(1), other])
    assert not is_alike([torch.zeros(1)])


def test_grad_scaler_asks_and_then_hands_over_its_scale_and_flag():
    class Asked(torch.optim.SGD):
        def step(self):
            return getattr(self, compat.LOSS_SCALE).item(), getattr(self, compat.SKIP_FLAG).item()

    setattr(Asked, compat.UNSCALES_BY_ITSELF, property(lambda _: compat.is_asked_by_grad_scaler()))
    param, scaler = torch.ones(1, requires_grad=True), torch.amp.GradScaler("cpu", init_scale=8.0)
    scaler.scale(param.sum() * torch.inf).backward()
    assert scaler.step(Asked([param])) == (8, 1)
    assert not getattr(Asked([param]), compat.UNSCALES_BY_ITSELF)


def test_the_tree_functions_and_the_base_of_batch_norm():
    doubled = compat.map_tensors(lambda tensor: 2 * tensor.item(), {"a": [torch.tensor(1), "b"]})
    assert compat.tree_leaves(doubled) == [2, "b"]
    assert issubclass(nn.SyncBatchNorm, compat.BatchNorm)


def test_a_function_can_be_kept_from_the_compiler():
    hidden, counter = compat.never_compiled(lambda tensor: tensor.sin().cos()), CompileCounter()
    torch.compile(lambda tensor: hidden(tensor + 1), backend=counter)(torch.ones(1))
    assert counter.op_count == 1


def test_fused_adam_unscales_by_itself_and_obeys_the_skip_flag():
    param = torch.ones(1)
    optimizer, param.grad = torch.optim.Adam([param], fused=True), torch.ones(1)
    setattr(optimizer, compat.SKIP_FLAG, torch.ones(()))
    optimizer.step()
    assert (getattr(optimizer, compat.UNSCALES_BY_ITSELF), param.item()) == (True, 1)


def test_wrappers_are_told_from_optimizers():
    from lightning.pytorch.core.optimizer import LightningOptimizer

    inner = torch.optim.SGD([torch.ones(1)])
    wrapper = LightningOptimizer(inner)
    assert (compat.wrapped_optimizer(wrapper), compat.wrapped_optimizer(inner)) == (inner, None)
    assert (compat.runs_hooks(wrapper), compat.runs_hooks(inner)) == (False, True)


def test_a_hook_runs_once_under_a_step_that_calls_super():
    class Derived(torch.optim.SGD):
        def step(self, closure=None):
            return super().step(closure)

    torch.optim.SGD([torch.ones(1)])  # torch wraps SGD's own step once there is an instance
    optimizer, calls = Derived([torch.ones(1)]), []
    optimizer.register_step_post_hook(compat.once_a_step(lambda *_: calls.append("guarded")))
    optimizer.register_step_post_hook(lambda *_: calls.append("bare"))
    optimizer.step()
    assert calls == ["bare", "guarded", "bare"]


@pytest.fixture
def _one_rank():
    if not dist.is_available():
        pytest.skip("this torch has no distributed package")
    dist.init_process_group("fake", store=fake_store(), rank=0, world_size=2)
    yield
    dist.destroy_process_group()


def fake_store():
    from torch.testing._internal.distributed.fake_pg import FakeStore

    return FakeStore()


@pytest.mark.usefixtures("_one_rank")
def test_sharded_models_are_recognised():
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard

    second = fully_shard(nn.Linear(2, 2), mesh=init_device_mesh("cpu", (2,)))
    first = FullyShardedDataParallel(nn.Linear(2, 2), device_id=torch.device("cpu"))
    params = [next(model.parameters()) for model in (first, second, nn.Linear(2, 2))]
    assert list(map(sharding.is_fsdp1_flattened, params)) == [True, False, False]
    assert list(map(compat.is_dtensor, params)) == [False, True, False]
    assert compat.placements_of(params[1]) == params[1].placements
    assert compat.local_tensor_of(params[1]).is_set_to(params[1].to_local())
    assert sharding.fsdp2_modules_of(set(params)) == [second]
    assert sharding.fsdp1_modules_among([first, second, None]) == [first]


@pytest.mark.usefixtures("_one_rank")
def test_an_optimizer_finds_the_zero_optimizer_that_builds_it(monkeypatch):
    from torch.distributed.optim import ZeroRedundancyOptimizer

    class Asking(torch.optim.SGD):
        def __init__(self, params):
            super().__init__(params)
            self.builder = sharding.enclosing_zero_optimizer()

    params, sent = [torch.ones(1, requires_grad=True) for _ in range(2)], []
    zero = ZeroRedundancyOptimizer(params, Asking)
    assert (compat.zero_local_optimizer(zero).builder, Asking(params).builder) == (zero, None)
    broadcast = dist.broadcast
    monkeypatch.setattr(
        dist, "broadcast", lambda **kwargs: sent.append(kwargs["src"]) or broadcast(**kwargs)
    )
    sharding.broadcast_zero_parameters(zero)
    assert sent == [0, 1]
