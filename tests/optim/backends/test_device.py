"""What can be shown of a GPU step without a GPU: meta tensors have no values to wait for."""

from collections import Counter

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from clipopt import ClippedSSTM, GradientClipper
from tests.support import CONFIGURATIONS, assert_close, assert_identical, run, set_grads, values


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.launches, self.kinds = Counter(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        output = func(*args, **(kwargs or {}))
        tensors = [
            tensor for tensor in tree_leaves((args, kwargs, output)) if torch.is_tensor(tensor)
        ]
        self.kinds |= {(tensor.device.type, tensor.dtype) for tensor in tensors}
        self.launches[func] += not func.is_view and func.namespace == "aten"
        return output


def record_steps(build, count, dtype=torch.float32, layout=torch.contiguous_format, rest=False):
    params = [torch.empty(2, 3, 4, 5, device="meta", dtype=dtype) for _ in range(count)]
    params = [param.contiguous(memory_format=layout) for param in params]
    optimizer = build(params)
    for param in params:
        param.grad = torch.empty_like(param)
    optimizer.step()
    for param in params[::3] if rest else ():
        param.grad = None
    optimizer.step()
    with Recorder() as recorder:
        optimizer.step()
    return recorder


@pytest.mark.parametrize(
    "kind", [{}, {"dtype": torch.float16}, {"layout": torch.channels_last}, {"rest": True}], ids=str
)
@pytest.mark.parametrize("name", CONFIGURATIONS)
@pytest.mark.slow
def test_a_step_stays_on_the_device_in_a_fixed_number_of_launches(name, kind):
    few, many = (record_steps(CONFIGURATIONS[name], count, **kind) for count in (6, 30))
    assert +few.launches == +many.launches
    assert {device for device, _ in many.kinds} == {"meta"}
    assert ("meta", torch.float64) not in many.kinds


def test_the_recorder_would_notice_a_wait_and_a_loop():
    def per_tensor(params):
        return torch.optim.SGD(params, foreach=False)

    assert +record_steps(per_tensor, 3).launches != +record_steps(per_tensor, 30).launches
    with pytest.raises((RuntimeError, NotImplementedError), match="meta"):
        record_steps(lambda params: ClippedSSTM(params, nonfinite="raise"), 1)


def test_options_held_in_device_tensors_are_not_read():
    def build(params):
        return ClippedSSTM(params, torch.ones((), device="meta"), clip=torch.ones(1, device="meta"))

    assert {device for device, _ in record_steps(build, 3).kinds} == {"meta"}


@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_fake_tensors_step_too(name):
    with FakeTensorMode():
        params = [torch.empty(5), torch.empty(2, 2)]
        optimizer = CONFIGURATIONS[name](params)
        for _ in range(2):
            for param in params:
                param.grad = torch.empty_like(param)
            optimizer.step()
    assert optimizer.active_backend == "torch"


@pytest.mark.filterwarnings("ignore:clipopt skipped a step")
def test_the_clipper_leaves_skipping_to_fused_adam():
    params, seen = [torch.ones(3)], []
    optimizer = torch.optim.AdamW(params, fused=True)
    GradientClipper(optimizer, backend="torch")
    optimizer.register_step_pre_hook(
        lambda hooked, *_: seen.append((hooked.found_inf.item(), params[0].grad is not None))
    )
    run(optimizer, params, 1)
    before, params[0].grad[1] = values(params), torch.nan
    optimizer.step()
    assert seen == [(0.0, True), (1.0, True)]
    assert_identical(params, before)
    assert optimizer.state[params[0]]["step"] == 1


@pytest.fixture
def no_instruction_set_probes():
    """Otherwise Inductor compiles a probe for each set, and imports torch to run each."""
    from torch._inductor import config

    with config.patch({"cpp.vec_isa_ok": False}):  # monkeypatch would delete the setting afterwards
        yield


@pytest.mark.filterwarnings("ignore:clipopt skipped a step")
@pytest.mark.parametrize(
    ("name", "backend", "compiler"),
    [
        ("sstm", "torch", "inductor"),
        ("sgd-momentum-mean", "torch", "aot_eager"),
        ("restarted-sstm", "torch", "aot_eager"),
        ("sstm-preconditioned", "torch", "aot_eager"),
        ("auto-sstm", "torch", "eager"),
        ("sstm", "auto", "aot_eager"),
    ],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a learning rate was lowered")
@pytest.mark.usefixtures("no_instruction_set_probes")
def test_a_compiled_step_matches_and_stops_recompiling(name, backend, compiler):
    torch.compiler.reset()
    make, counter = CONFIGURATIONS[name].on("cpu", backend), CompileCounterWithBackend(compiler)
    params, eager = make.params(), make.params()
    optimizers = make(params), make(eager)
    steps, counts = (torch.compile(optimizers[0].step, backend=counter), optimizers[1].step), []
    for k in range(12):
        for optimizer, step, tensors in zip(optimizers, steps, (params, eager), strict=True):
            group = optimizer.param_groups[0]
            group["lr"] *= 0.9
            if group["clip"] != "auto":
                group["clip"] *= 0.9
            set_grads(tensors, k)
            tensors[0].grad *= torch.nan if k == 6 else 1
            step()
        counts.append(torch._dynamo.utils.counters["frames"]["total"] + counter.frame_count)
    assert_close(values(params), values(eager))
    assert optimizers[0].stats.skipped_steps == 1
    assert counts[4] == counts[-1]  # step 4 is the second to measure distance
    assert (counter.op_count > 20) == (optimizers[0].active_backend == "torch")
