"""The C kernels and the checks in front of them."""

import math
import os
import subprocess
import sys

import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

import clipopt
from clipopt import ClippedSGD, ClippedSSTM
from tests.support import (
    CONFIGURATIONS,
    Maker,
    assert_close,
    assert_close_but_for_flips,
    assert_identical,
    averaged_values,
    run,
    values,
)

needs_fused = pytest.mark.skipif(not clipopt.fused_available(), reason="built without a compiler")
AWKWARD = [(1,), (31,), (33,), (129,), (65_537,), (3, 70_001)]


@pytest.mark.skipif(not os.environ.get("CI"), reason="only CI must have a compiler")
def test_ci_has_the_fused_backend():
    assert clipopt.fused_available()


@pytest.fixture
def _threads():
    yield
    torch.set_num_threads(1)


def displacements(make, dtype, shapes, steps):
    """From zero, the weights are their own displacement, which no dtype rounds away."""
    params = [torch.zeros(math.prod(shape) + 1, dtype=dtype)[1:].view(shape) for shape in shapes]
    optimizer = make(params)
    run(optimizer, params, steps)
    return values(params) + averaged_values(optimizer, params)


def assert_same_displacements(found, expected, dtype, is_packed=False):
    for one, other in zip(found, expected, strict=True):
        scale = other.double().square().mean().sqrt()
        assert scale > 0
        one, other = one.double() / scale, other.double() / scale
        if is_packed and dtype == torch.float32:
            assert_close_but_for_flips(one, other)
        else:
            assert_close(one, other, dtype)


@needs_fused
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_both_backends_agree_across_chunk_and_vector_edges(name, dtype):
    makers = (CONFIGURATIONS[name].on("cpu", backend) for backend in ("fused", "torch"))
    found = (displacements(build, dtype, AWKWARD, 6) for build in makers)
    assert_same_displacements(*found, dtype, CONFIGURATIONS[name].is_packed(dtype))


@needs_fused
@pytest.mark.usefixtures("_threads")
@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_the_number_of_threads_changes_no_bit(name):
    make, ends = CONFIGURATIONS[name].on("cpu", "fused"), []
    for threads in (1, 2, 5):
        torch.set_num_threads(threads)
        params = make.params(shapes=AWKWARD)
        optimizer = make(params)
        run(optimizer, params, 5)
        ends.append([values(params), optimizer.stats])
    assert_identical(ends[1:], ends[:2])


@needs_fused
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
@pytest.mark.parametrize("precondition", [False, True])
@pytest.mark.slow
def test_models_larger_than_the_cache_take_the_same_step(dtype, precondition):
    make = Maker(ClippedSSTM, {"precondition": precondition})
    makers, shapes = (
        [make.on("cpu", backend) for backend in ("fused", "torch")],
        [(2**22 + 45,), (1001,)],
    )
    assert_same_displacements(*(displacements(build, dtype, shapes, 2) for build in makers), dtype)


@needs_fused
@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_a_run_can_change_backend(name):
    make = CONFIGURATIONS[name]
    params, reference = make.params(), make.params()
    optimizer = make(params)
    for step in range(9):
        optimizer.param_groups[0]["backend"] = ("fused", "torch")[step % 2]
        run(optimizer, params, [step])
    run(make(reference), reference, 9)
    assert_close(values(params), values(reference))
    assert not torch.is_tensor(optimizer.stats_nowait.skipped_steps)  # though it has not changed


@needs_fused
def test_replaced_storage_is_followed_and_the_old_is_left_alone():
    params, reference = [torch.ones(100)], [torch.ones(100)]
    optimizer = ClippedSSTM(params, backend="fused")
    run(optimizer, params, 2)
    state = optimizer.state[params[0]]
    old = [params[0].data, state["y"], state["z"].data]
    before = values(old)
    params[0].data, state["y"], state["z"].data = values(old)
    run(optimizer, params, [2])
    run(ClippedSSTM(reference), reference, 3)
    assert_identical([params, old], [reference, before])


@needs_fused
@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda p, state: state.update(z=torch.zeros(3)), "another size"),
        (lambda p, state: state.update(z=torch.zeros(100).double()), "not torch.float32"),
        (lambda p, state: state.update(z=torch.zeros(200)[::2]), "gaps in memory"),
        (
            lambda p, state: state.update(z=torch.zeros(100, device="meta")),
            "not a plain tensor on cpu",
        ),
        (lambda p, state: setattr(p.grad, "data", torch.zeros(3)), "another size"),
        (lambda p, state: setattr(p.grad, "data", torch.zeros(100).half()), "not torch.float32"),
        (lambda p, state: setattr(p, "data", p.data[:3]), "another size"),
        (lambda p, state: state["z"].untyped_storage().resize_(0), "no storage"),
        (lambda p, state: p.grad.untyped_storage().resize_(0), "no storage"),
    ],
)
def test_tensors_that_do_not_fit_never_reach_the_kernel(spoil, reason):
    # The group before the spoilt one must not have been updated either.
    params = [torch.ones(100), torch.ones(100)]
    optimizer = ClippedSSTM([{"params": [param]} for param in params], backend="fused")
    run(optimizer, params, 2)
    averaged = [optimizer.state[param]["y"] for param in params]
    before = values(averaged)
    spoil(params[1], optimizer.state[params[1]])
    with pytest.raises((RuntimeError, ValueError), match=reason):
        optimizer.step()
    assert_identical(averaged, before)


@needs_fused
@pytest.mark.parametrize(
    "disguise",
    [lambda grad: grad.T.contiguous().T, lambda grad: (-grad)._neg_view()],
    ids=["transposed", "negated"],
)
def test_a_gradient_may_change_how_it_lies_in_memory_at_any_step(disguise):
    param, plain = torch.zeros(3, 4), torch.zeros(3, 4)
    optimizer, reference = ClippedSSTM([param], backend="fused"), ClippedSSTM([plain])
    for step, grad in enumerate(torch.randn(6, 3, 4)):
        param.grad, plain.grad = disguise(grad) if step in (2, 3) else grad, grad
        optimizer.step()
        reference.step()
    assert_identical(param, plain)


@needs_fused
@pytest.mark.parametrize(
    ("options", "reason"), [({"dtype": torch.float16}, "float16"), ({"device": "meta"}, "CPU")]
)
def test_auto_falls_back_where_fused_says_why_not(options, reason):
    param = torch.ones(3, **options)
    param.grad = torch.ones_like(param)
    with pytest.raises(RuntimeError, match=f'backend="fused" cannot run here: .*{reason}'):
        ClippedSGD([param], backend="fused").step()
    optimizer = ClippedSGD([param])
    optimizer.step()
    assert optimizer.active_backend == "torch"


@needs_fused
@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_a_fused_step_allocates_nothing(name):
    make = CONFIGURATIONS[name].on("cpu", "fused")
    params = make.params(shapes=[(100_000,)])
    optimizer = make(params)
    run(optimizer, params, 1)
    with torch.profiler.profile(profile_memory=True) as profile:
        for _ in range(5):
            optimizer.step()
    events = profile.key_averages()
    assert any("Optimizer.step" in event.key for event in events)
    assert sum(max(event.self_cpu_memory_usage, 0) for event in events) < 1000


def test_global_hooks_are_still_called():
    params, calls = [torch.ones(1)], []
    with register_optimizer_step_post_hook(lambda *_: calls.append(1)):
        run(ClippedSGD(params), params, 2)
    assert len(calls) == 2


def test_torch_alone_is_enough():
    script = """
import sys
blocked = "numpy scipy sklearn matplotlib tqdm tensorboard platformdirs xopen"
blocked += " clipopt._backends.native._kernels"
sys.modules.update(dict.fromkeys(blocked.split()))
import torch, clipopt, clipopt.theory, clipopt.datasets, clipopt.diagnostics
x = torch.ones(1); x.grad = torch.ones(1)
optimizer = clipopt.ClippedSSTM([x]); optimizer.step()
print(clipopt.fused_available(), optimizer.active_backend, x.item() < 1)
try:
    clipopt.datasets.load_libsvm("file")
except ImportError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.startswith("False torch True\nthis needs scipy"), done.stderr
    assert 'pip install ".[datasets]"' in done.stdout
