"""The Triton kernels against the torch backend, on a GPU or through the interpreter."""

import math
from types import SimpleNamespace

import pytest
import torch

from clipopt import AutoSSTM, ClippedSGD, ClippedSSTM, RestartedClippedSSTM
from clipopt._backends.pointer_table import PointerTable
from clipopt._backends.triton import TritonBackend, chunks
from clipopt._methods.rule import Bucket
from tests.optim.backends.test_fused import assert_same_displacements
from tests.support import (
    TRITON_DEVICE,
    assert_close,
    assert_identical,
    needs_triton,
    run,
    scalars,
    set_grads,
    set_scalars,
    values,
)
from tests.triton.support import OPTIMIZERS, on_both_backends, tensors

pytestmark = [needs_triton, pytest.mark.filterwarnings("ignore:clipopt skipped a step")]
BLOCK, CHUNK = chunks.BLOCK_LENGTH, chunks.MIN_CHUNK_LENGTH


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("auto-sstm", torch.float32),
        ("restarted-sstm-auto", torch.bfloat16),
        ("sgd-momentum-mean", torch.float16),
        ("restarted-sgd-value", torch.float32),
        ("clipper-tensor", torch.bfloat16),
        ("clipper-value", torch.float32),
    ],
    ids=str,
)
def test_blocks_chunks_tails_and_unaligned_tensors(name, dtype):
    def train(backend):
        params = tensors([(CHUNK + BLOCK + 1, 0), (BLOCK + 1, 1), (0, 0), (1, 0)], dtype)
        optimizer = OPTIMIZERS[name](params, backend=backend)
        run(optimizer, params, 5)
        return [param for param in values(params) if len(param)]

    assert_same_displacements(*on_both_backends(train), dtype, is_packed=name == "auto-sstm")


def test_matrices_are_whitened_between_the_kernels():
    def train(backend):
        params = [torch.rand(shape, generator=torch.manual_seed(0)) for shape in [(6, 5), (5,)] * 2]
        params = [param.to(TRITON_DEVICE) for param in params]
        starts, optimizer = values(params), AutoSSTM(params, precondition="matrix", backend=backend)
        for step in range(10):
            set_grads(params, step)
            params[1].grad *= math.nan if step == 5 else 1
            params[2].grad = None if step == 7 else params[2].grad
            optimizer.step()
        assert optimizer.active_backend == backend
        return [param - start for param, start in zip(params, starts, strict=True)]

    assert_same_displacements(*on_both_backends(train), torch.float32)


@pytest.mark.parametrize(
    ("name", "options"),
    [("restarted-sgd", {"momentum": 0.9}), ("sstm", {"clip": 5.0, "weight_decay": 1.0})],
    ids=["momentum across a restart", "coupled decay"],
)
def test_options_that_no_configuration_combines(name, options):
    def train(backend):
        params = tensors([(5, 0)])
        run(OPTIMIZERS[name](params, backend=backend, **options), params, 6)
        return values(params)

    assert_close(*on_both_backends(train))


def test_a_sparse_gradient_is_seen_as_sparse_and_its_travel_measured_so():
    def train(backend):
        (param,) = tensors([(64, 0)])
        optimizer = AutoSSTM([param], backend=backend)
        for step in range(11):
            param.grad = torch.zeros_like(param)
            param.grad[0], param.grad[1 + step % 3] = (-1.0) ** step, 0.2
            optimizer.step()
        assert scalars(optimizer, param)["is_sparse"]
        return [param]

    assert_same_displacements(*on_both_backends(train), torch.float32)


def test_bfloat16_weights_are_rounded_as_torch_rounds_them():
    params = tensors([(BLOCK, 0)], torch.bfloat16)
    run(optimizer := ClippedSGD(params, backend="triton"), params, 1)
    assert_identical(params[0], optimizer.state[params[0]]["x"].bfloat16())


def test_the_sketch_is_that_of_the_torch_backend():
    def train(backend):
        params = tensors([(CHUNK + 700, 0), (3, 0)])
        run(optimizer := ClippedSGD(params, backend=backend), params, 4)
        return torch.tensor([scalars(optimizer)[f"cut_{i}"] for i in range(4)])

    found, expected = on_both_backends(train)
    assert expected.all()
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=0)


def test_alignment_changes_no_bit():
    ends = []
    for offset in (0, 1):
        params = tensors([(2 * BLOCK + 5, offset)])
        optimizer, (grad,) = AutoSSTM(params, backend="triton"), tensors([(2 * BLOCK + 5, offset)])
        for step in range(2):
            set_grads(params, step)
            params[0].grad = grad.copy_(params[0].grad)
            optimizer.step()
        ends.append([values(params), optimizer.stats])
    assert_identical(*ends)


@pytest.mark.parametrize("scale", [1e-42, 1e-30, 2e-14, 1.0, 3e11, 1e25, 3e37])
def test_the_norm_is_right_at_any_scale(scale):
    params = tensors([(CHUNK + 7, 0), (3, 0)])
    for param in params:
        param.grad = torch.rand_like(param) * scale
    optimizer = ClippedSGD(params, 1.0, clip=1e-3, backend="triton")
    optimizer.step()
    grads = torch.cat([param.grad for param in params]).double()
    expected = grads * min(1, 1e-3 / grads.norm())
    torch.testing.assert_close(-torch.cat(params).double(), expected, rtol=1e-5, atol=1e-44)


def test_groups_dtypes_and_more_tensors_than_one_loop_takes():
    def train(backend):
        params = tensors([(0, 0)] * 126 + [(4, 0)] * 4) + tensors([(4, 0)], torch.bfloat16)
        groups = [
            {"params": params[:127], "lr": 0.5},
            {"params": params[127:129], "weight_decay": 0.5},
            {"params": params[129:], "momentum": 0.5},
        ]
        optimizer = AutoSSTM(groups, backend=backend)
        run(optimizer, params, 2)
        stats = optimizer.stats
        return values(params[126:]), torch.tensor([stats.effective_lr, stats.clip_level])

    (found, found_stats), (expected, expected_stats) = on_both_backends(train)
    assert_same_displacements(found[:-1], expected[:-1], torch.float32)
    assert_same_displacements(found[-1:], expected[-1:], torch.bfloat16)
    torch.testing.assert_close(found_stats, expected_stats, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    "name", ["auto-sstm", "sstm-preconditioned", "restarted-sstm", "restarted-sgd"]
)
def test_edits_skips_frozen_tensors_and_late_ones(name):
    def train(backend):
        params = [torch.linspace(-1, 1, 8, device=TRITON_DEVICE).requires_grad_() for _ in range(4)]
        optimizer, seen = OPTIMIZERS[name](params, backend=backend), []
        for step in range(9):
            set_grads(params, step)
            # Not through .data, which the torch backend on a GPU would adopt two steps late.
            params[0].detach().clamp_(-0.99, 0.99)
            params[1].requires_grad_(step < 2)
            for i in (1, 2) if step >= 2 else (3,):
                params[i].grad = None
            if step == 2:
                set_scalars(optimizer, steps=60)
            if step == 3:
                first, third = params[0].detach(), params[2].detach()
                first[2], third[0], first[5] = 9.0, 9.0, 0.0
            params[0].grad[0] *= math.nan if step == 6 else 1
            optimizer.step()
            state = [tensor for entries in optimizer.state.values() for tensor in entries.values()]
            seen.append(
                values([*params, *(tensor for tensor in state if getattr(tensor, "ndim", 0))])
            )
        return seen

    assert_close(*on_both_backends(train))


def test_the_tables_do_not_grow_with_the_model_and_offsets_have_64_bits():
    lanes = SimpleNamespace(order=[0], of_bucket={0: slice(0, 1)})
    params = [torch.empty(2**33 + 5, device="meta")]
    bucket = Bucket(0, {"grad": params}, params, [{}], per_tensor=False)
    found = chunks.Chunks(lanes, [bucket], [PointerTable(bucket)])
    assert len(found.start) <= chunks.MAX_FULL_CHUNKS + 1
    assert found.end == [*found.start[1:], 2**33 + 5]


def test_an_element_past_2_to_the_32_is_reached():
    """The tensor's address is moved back, so that its chunk starts far into it."""
    from clipopt._backends.triton import launcher, update

    (grad,), start = tensors([(BLOCK + 3, 0)]), 2**32 + BLOCK
    grad += 8.0
    words = {"chunk_tensor": 0, "chunk_start": start, "chunk_end": start + len(grad)}
    words["grad_at"] = grad.data_ptr() - 4 * start
    numbers = {"apply_update": 1.0, "bound": math.inf, "divisor": 4.0, "factor": 1.5}
    arguments = {
        name: torch.tensor([value], device=grad.device) for name, value in (words | numbers).items()
    }
    launcher._launch(update.scale, 1, {**arguments, "DTYPE": launcher.DTYPES[grad.dtype]})
    assert grad.unique().tolist() == [3.0]


def test_a_launch_group_on_another_device_works_on_copies(monkeypatch):
    from clipopt._backends.triton import launcher

    def train():
        params = tensors([(5, 0)]) + tensors([(5, 0)], torch.float16)
        run(ClippedSSTM(params, backend="triton"), params, 5)
        return params

    expected = train()
    monkeypatch.setattr(launcher, "_mirror", lambda buffer, device: torch.zeros_like(buffer))
    assert_identical(train(), expected)


def test_apply_takes_other_gradients_than_those_that_were_measured(monkeypatch):
    apply = TritonBackend.apply
    run(ClippedSGD(params := tensors([(5, 0)]), 1.0, clip=None, backend="triton"), params, 1)
    other = torch.full_like(params[0], 2.0)
    monkeypatch.setattr(
        TritonBackend, "apply", lambda self, decision, _: apply(self, decision, {0: [other]})
    )
    run(ClippedSGD(params := tensors([(5, 0)]), 1.0, clip=None, backend="triton"), params, 1)
    assert params[0].tolist() == [-2.0] * 5


def test_options_in_device_tensors_are_read_where_they_are(monkeypatch):
    monkeypatch.setattr(
        "clipopt._engine.options.read_scalar", lambda group, name: group[name], raising=True
    )

    def train(backend):
        params, lr = tensors([(5, 0)]), torch.tensor(0.1, device=TRITON_DEVICE)
        optimizer = RestartedClippedSSTM(
            params, lr, clip=lr.double(), restart_every=2, backend=backend
        )
        for step, rate in enumerate((0.1, 0.0, 0.3, 0.2)):
            lr.fill_(rate)
            run(optimizer, params, [step])
        return values(params), optimizer.stats.steps

    found, expected = on_both_backends(train)
    assert_same_displacements(found[0], expected[0], torch.float32)
    assert found[1] == 3


def test_a_run_can_change_between_the_backends_of_a_device(monkeypatch):
    monkeypatch.setattr("clipopt._backends.host._is_in_host_memory", lambda _: False)
    params, expected = tensors([(5, 0)]), tensors([(5, 0)])
    optimizer = AutoSSTM(params)
    for step in range(10):
        optimizer.param_groups[0]["backend"] = "triton" if 3 <= step < 8 else "torch"
        run(optimizer, params, [step])
    run(AutoSSTM(expected, backend="torch"), expected, 10)
    assert_same_displacements(params, expected, torch.float32)


def test_a_lowered_rate_that_does_nothing_is_reported():
    params = tensors([(5, 0), (5, 0)])
    groups = [{"params": params[:1]}, {"params": params[1:], "lr": 0.5}]
    with pytest.warns(RuntimeWarning, match="a learning rate was lowered"):
        run(ClippedSSTM(groups, backend="triton"), params, 1)
