"""What a Triton step asks of the device: launches, bytes, waits and graphs."""

import math
import subprocess
import sys
import weakref
from contextlib import contextmanager

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from clipopt import AutoSSTM, ClippedSGD, ClippedSSTM, RestartedClippedSSTM
from clipopt._backends import host
from clipopt._engine import triton_step
from tests.support import (
    INTERPRETED,
    TRITON_DEVICE,
    assert_close,
    assert_identical,
    needs_triton,
    run,
    set_grads,
    set_scalars,
)
from tests.triton.support import OPTIMIZERS, tensors

pytestmark = [needs_triton, pytest.mark.filterwarnings("ignore:clipopt skipped a step")]
needs_interpreter = pytest.mark.skipif(not INTERPRETED, reason="it looks inside the interpreter")
needs_gpu = pytest.mark.skipif(TRITON_DEVICE != "cuda", reason="there is no GPU")


class Operations(TorchDispatchMode):
    """Records torch's operations that would launch or wait."""

    ON_HOST = ("empty", "new_empty", "empty_like", "pin_memory", "_pin_memory", "is_pinned", "set_")

    def __init__(self, launches):
        super().__init__()
        self.launches = launches

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.__name__.split(".")[0]
        if func.namespace == "aten" and not func.is_view and name not in self.ON_HOST:
            self.launches.append(name)
        return func(*args, **(kwargs or {}))


@contextmanager
def recording(monkeypatch):
    """Yield the launches of the steps, which see their tensors as they would see a GPU's."""
    from clipopt._backends.triton import launcher

    launches = []
    with monkeypatch.context() as patch, Operations(launches):
        patch.setattr(launcher, "_launch", lambda *args: launches.append(args[0].__name__))
        patch.setattr("clipopt._backends.host._is_in_host_memory", lambda _: False)
        yield launches


@pytest.mark.parametrize("name", ["sgd", "auto-sstm", "restarted-sstm-auto"])
def test_at_most_six_launches_and_no_wait_for_any_number_of_groups(name, monkeypatch):
    params = tensors([(0, 0)] * 19 + [(3, 0)])
    groups = [{"params": [param], "weight_decay": 0.01 * (i % 3)} for i, param in enumerate(params)]
    optimizer = OPTIMIZERS[name](groups, backend="triton")
    run(optimizer, params, 1)
    set_grads(params, 1)
    with recording(monkeypatch) as launches:
        optimizer.step()
    kernel, checks = optimizer._rule.kernel, ["check_distance"] * (name != "sgd")
    assert launches == ["copy_", *checks, "measure", "merge", "decide", kernel]


def test_other_gradients_than_in_the_last_step_cost_nothing_more(monkeypatch):
    params = tensors([(3, 0)] * 4)
    run(optimizer := AutoSSTM(params, backend="triton"), params, 1)
    launcher = optimizer._run.cache["launcher"]
    for param in params:
        set_grads(params, 1)
        param.grad = None
        with recording(monkeypatch) as launches:
            optimizer.step()
        assert launches[:6] == ["copy_", "check_distance", "measure", "merge", "decide", "sstm"]
        assert len(launches) <= 8  # two note the step at which the absence began
    assert optimizer._run.cache["launcher"] is launcher


@pytest.mark.parametrize("name", ["auto-sstm", "clipper-tensor"])
def test_a_state_dict_waits_as_often_for_many_tensors_as_for_one(name, monkeypatch):
    def waits(count):
        params, seen = tensors([(3, 0)] * count), []
        run(optimizer := OPTIMIZERS[name](params, backend="triton"), params, 1)
        with monkeypatch.context() as patch:
            for method in ("tolist", "item", "__bool__", "__float__", "__int__"):
                read = getattr(torch.Tensor, method)
                patch.setattr(torch.Tensor, method, lambda x, read=read: seen.append(1) or read(x))
            optimizer.state_dict()
        return len(seen)

    assert 0 < waits(12) == waits(1) <= 10


def test_each_further_dtype_adds_two_launches(monkeypatch):
    params = tensors([(3, 0)]) + tensors([(3, 0)], torch.bfloat16)
    optimizer = ClippedSGD(params, clip=1.0, backend="triton")
    run(optimizer, params, 1)
    with recording(monkeypatch) as launches:
        optimizer.step()
    assert launches == ["copy_", "measure", "measure", "merge", "decide", "sgd", "sgd"]


@needs_interpreter
@pytest.mark.parametrize(
    ("name", "plain", "with_distance"),
    [("sgd", 16, 16), ("sstm", 32, 32), ("sstm-preconditioned", 40, 52), ("auto-sstm", 32, 40)],
)
def test_the_bytes_moved_for_each_parameter(name, plain, with_distance, monkeypatch):
    from triton.runtime.interpreter import interpreter_builder as builder

    params, moved = tensors([(4096, 0)]), []
    optimizer = OPTIMIZERS[name](params, backend="triton")
    run(optimizer, params, 1)

    def counting(method, mask_at):
        def counted(*args, **kwargs):
            moved[-1] += args[mask_at].data.astype(bool).sum() * 4 * (args[0].data.shape == (1024,))
            return method(*args, **kwargs)

        return counted

    monkeypatch.setattr(builder, "create_masked_load", counting(builder.create_masked_load, 1))
    monkeypatch.setattr(builder, "create_masked_store", counting(builder.create_masked_store, 2))
    for stage_steps in (1001, 1024):
        set_scalars(optimizer, stage_steps=stage_steps)
        moved.append(0)
        run(optimizer, params, 1)
    assert [count / 4096 for count in moved] == [plain, with_distance]


@pytest.fixture
def capturing(monkeypatch):
    """Return a function that makes every part believe in a capture, or no longer."""

    def switch(is_on):
        for module in (
            "_backends.host",
            "_backends.triton",
            "_engine.triton_step",
        ):
            monkeypatch.setattr(f"clipopt.{module}.is_capturing", lambda device: is_on)

    return switch


@needs_interpreter
def test_replaying_the_launches_of_one_step_goes_on_with_the_run(capturing, monkeypatch):
    """As a CUDA graph does: the same copy and the same kernels, and no Python of the step."""
    from clipopt._backends.triton import launcher

    params, expected, graph = tensors([(5, 0)]), tensors([(5, 0)]), []
    optimizer, reference = (
        RestartedClippedSSTM(weights, restart_every=5, backend="triton")
        for weights in (params, expected)
    )
    run(optimizer, params, 1)
    run(reference, expected, 1)
    capturing(True)
    with monkeypatch.context() as patch:
        patch.setattr(launcher, "_launch", lambda *args: graph.append(args))
        optimizer.step()
    capturing(False)
    source, words, _ = host._USED_BY_GRAPHS.pop()
    for step in range(1, 8):
        set_grads(expected, step)
        expected[0].grad *= math.nan if step == 2 else 1
        params[0].grad.copy_(expected[0].grad)
        reference.step()
        words.copy_(source)
        for launch in graph:
            launcher._launch(*launch)
    assert_identical([params, optimizer.stats], [expected, reference.stats])
    assert (optimizer.stats.stage, optimizer.stats.skipped_steps) == (1, 1)


@needs_interpreter
@pytest.mark.parametrize("before", ["nothing", "a load", "another capture"])
def test_a_capture_that_would_record_the_set_up_is_refused(capturing, before):
    params = tensors([(5, 0)])
    optimizer = ClippedSSTM(params, backend="triton")
    run(optimizer, params, int(before != "nothing"))
    if before == "a load":
        optimizer.load_state_dict(optimizer.state_dict())
    capturing(True)
    run(optimizer, params, int(before == "another capture"))
    with pytest.raises(RuntimeError, match="take one ordinary step"):
        run(optimizer, params, 1)


@needs_gpu
def test_a_cuda_graph_replays_the_step_and_no_step_waits():
    params, expected = tensors([(50_000, 0)]), tensors([(50_000, 0)])
    optimizer, reference, graph = AutoSSTM(params), AutoSSTM(expected), torch.cuda.CUDAGraph()
    run(optimizer, params, 1)
    run(reference, expected, 1)
    with torch.cuda.graph(graph):
        optimizer.step()
    for step in range(1, 40):
        set_grads(expected, step)
        params[0].grad.copy_(expected[0].grad)
        graph.replay()
        torch.cuda.set_sync_debug_mode("error")
        try:
            reference.step()
        finally:
            torch.cuda.set_sync_debug_mode("default")
    assert_identical(params, expected)
    assert reference.active_backend == "triton"


@pytest.fixture
def _first_use(monkeypatch):
    monkeypatch.setattr(triton_step, "_CHECKED", set())
    monkeypatch.setattr(triton_step, "_FAILURES", {})
    monkeypatch.setattr(triton_step, "is_wanted", lambda request: request.backend_name != "torch")


def wrong_step_size(kernel, programs, arguments, launch):
    if "step_size" in kernel.arg_names:
        arguments = {**arguments, "step_size": arguments["step_size"] * 1.01}
    launch(kernel, programs, arguments)


def last_chunk_left_out(kernel, programs, arguments, launch):
    launch(kernel, programs - (kernel.__name__ == "sstm"), arguments)


def no_compiler(kernel, programs, arguments, launch):
    raise OSError("no C compiler")


@pytest.mark.usefixtures("_first_use")
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (wrong_step_size, "differs"),
        (last_chunk_left_out, "differs"),
        (no_compiler, "no C compiler"),
    ],
)
def test_kernels_that_fail_their_first_use_give_way_with_one_warning(fault, cause, monkeypatch):
    from clipopt._backends.triton import launcher

    launch, random_state = launcher._launch, torch.get_rng_state()
    monkeypatch.setattr(launcher, "_launch", lambda *args: fault(*args, launch))
    params, other, expected = (tensors([(5, 0)]) for _ in range(3))
    with pytest.warns(RuntimeWarning, match=f"failed their check.*{cause}") as caught:  # noqa: PT031
        run(AutoSSTM(params), params, 3)
        run(ClippedSGD(other), other, 1)
    run(AutoSSTM(expected, backend="torch"), expected, 3)
    assert len(caught) == 1
    assert_close(params, expected)
    assert_identical(torch.get_rng_state(), random_state)
    with pytest.raises(RuntimeError, match=f'backend="triton" cannot run here: .*{cause}'):
        run(AutoSSTM(params, backend="triton"), params, 1)


@pytest.mark.usefixtures("_first_use")
@pytest.mark.filterwarnings("error")
def test_without_triton_or_with_float64_auto_falls_back_in_silence(monkeypatch):
    params = tensors([(5, 0)], torch.float64)
    run(optimizer := AutoSSTM(params), params, 1)
    assert optimizer.active_backend != "triton"
    monkeypatch.setattr("clipopt._backends.triton._is_installed", lambda: False)
    params = tensors([(5, 0)])
    run(optimizer := AutoSSTM(params), params, 1)
    assert optimizer.active_backend != "triton"
    with pytest.raises(RuntimeError, match="Triton is not installed"):
        run(AutoSSTM(params, backend="triton"), params, 1)


def test_importing_the_package_does_not_import_triton():
    script = "import sys, clipopt; sys.exit('triton' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_state_that_is_moved_away_is_not_kept_alive():
    params = tensors([(5, 0)])
    run(optimizer := ClippedSSTM(params, backend="triton"), params, 1)
    state = optimizer.state[params[0]]
    storage = weakref.ref(state["z"].untyped_storage())
    state["z"] = state["z"].clone()
    assert storage() is None
