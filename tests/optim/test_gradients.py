"""The common suite: gradients of every size and kind."""

import math
import warnings

import pytest
import torch

from clipopt import ClippedSGD, HolderSSTM, NonFiniteGradientError, reference
from tests.support import (
    assert_close,
    assert_identical,
    averaged_values,
    flatten,
    noise,
    run,
    set_grads,
    snapshot,
    values,
    with_run_numbers,
)


def first_move(make, grad, level, **options):
    """With these options, every method's first step is minus the clipped gradient."""
    param = torch.zeros_like(grad, requires_grad=True)
    plain = {"momentum": 0.0, "nesterov": False} if "momentum" in make.options else {}
    if grad.dtype == torch.float16 and make.backend == "fused":
        options["backend"] = "auto"
    lr = 2.0 if make.cls is HolderSSTM else 1.0
    optimizer = make([param], lr=lr, clip=level, **plain, **options)
    param.grad = grad
    optimizer.step()
    return -param.detach(), optimizer.stats


@pytest.mark.parametrize("mode", ["global", "tensor"])
@pytest.mark.parametrize(
    ("entry", "count", "dtype", "level"),
    [
        (1e20, 100, torch.float32, 1.0),
        (3e38, 100, torch.float32, 1e-6),
        (1e-30, 100, torch.float32, 1e-31),
        (6e4, 4, torch.float16, 1.0),
        (1e38, 4, torch.bfloat16, 1.0),
        (1e308, 100, torch.float64, 1e-9),
        (1e-200, 100, torch.float64, 1e-201),
    ],
)
def test_extreme_gradients_are_clipped_to_the_level(make_fixed, entry, count, dtype, level, mode):
    grad = make_fixed.tensor([entry] * count, dtype)
    move, stats = first_move(make_fixed, grad, level, clip_mode=mode)
    assert move.tolist() == pytest.approx([level / math.sqrt(count)] * count, rel=1e-6, abs=0)
    assert stats.clipped


@pytest.mark.parametrize("mode", ["global", "tensor"])
def test_the_norm_of_a_long_tensor_is_accurate(maker, mode):
    make = maker(ClippedSGD)
    _, stats = first_move(make, make.tensor(torch.full((2**24,), 0.1)), 1.0, clip_mode=mode)
    assert stats.grad_norm == pytest.approx(409.6, rel=1e-6)


def test_a_small_gradient_under_a_small_level_is_untouched(make_fixed):
    grad = make_fixed.tensor([3e-7, 4e-7])
    move, stats = first_move(make_fixed, grad, 1e-6)
    assert_identical(move, grad)
    assert not stats.clipped


def test_value_mode_clamps_each_entry(make_fixed):
    move, stats = first_move(make_fixed, make_fixed.tensor([-3, 0.5, 1e30]), 1.0, clip_mode="value")
    assert move.tolist() == [-1.0, 0.5, 1.0]
    assert stats.clipped


@pytest.mark.parametrize(
    ("mode", "expected"), [("global", [0.6, 1.6, 0.0]), ("tensor", [1.0, 2.0, 0.0])]
)
def test_each_group_is_held_to_its_own_level(maker, mode, expected):
    make = maker(ClippedSGD, lr=1.0, clip_mode=mode)
    params = [make.tensor([0.0]).requires_grad_() for _ in range(3)]
    optimizer = make([{"params": params[:1], "clip": 1.0}, {"params": params[1:], "clip": 2.0}])
    for param, grad in zip(params, (-3.0, -4.0, 0.0), strict=True):
        param.grad = make.tensor([grad])
    optimizer.step()
    assert flatten(params).tolist() == pytest.approx(expected)
    assert (optimizer.stats.grad_norm, optimizer.stats.clip_level) == (5.0, 1.0)


@pytest.mark.parametrize("kind", ["zeros", "empty", "none"])
def test_nothing_to_follow_leaves_finite_state(make, kind):
    params = make.params(shapes=[(0, 3), (0,)] if kind == "empty" else [(3,), (0,)])
    before, optimizer = values(params), make(params, weight_decay=0.0)
    for _ in range(6):
        for param in params:
            param.grad = None if kind == "none" else torch.zeros_like(param)
        optimizer.step()
    assert_identical(averaged_values(optimizer, params), before)
    state = [value for entry in optimizer.state.values() for value in entry.values()]
    assert all(torch.as_tensor(value).isfinite().all() for value in state if value is not None)
    assert optimizer.stats.skipped_steps == 0


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("before_bad", [0, 3, 4])
@pytest.mark.pairwise
def test_a_non_finite_step_is_skipped_and_leaves_no_trace(make, bad, before_bad):
    params, clean = make.params(), make.params()
    optimizer, unbroken = make(params), make(clean)
    run(optimizer, params, before_bad)
    before = values(params)
    set_grads(params, 99)
    params[1].grad[1] = bad
    with pytest.warns(RuntimeWarning, match="skipped") as caught:  # noqa: PT031
        optimizer.step()
        optimizer.step()
        stats = optimizer.stats
    assert len(caught) == 1
    assert (stats.steps, stats.skipped_steps, stats.clipped) == (before_bad, 2, False)
    assert math.isnan(stats.grad_norm)
    assert_identical(values(params), before)
    run(optimizer, params, range(before_bad, 7))
    run(unbroken, clean, 7)
    saved = snapshot(optimizer)
    with_run_numbers(saved, skipped_steps=0)
    assert_identical([saved, values(params)], [snapshot(unbroken), values(clean)])


def test_a_non_finite_step_can_raise_instead(make):
    params = make.params()
    optimizer = make(params, nonfinite="raise")
    run(optimizer, params, 3)
    before = [snapshot(optimizer), values(params)]
    params[0].grad[0, 0] = math.nan
    with pytest.raises(NonFiniteGradientError, match="nothing was changed"):
        optimizer.step()
    assert_identical([snapshot(optimizer), values(params)], before)


def test_a_sparse_gradient_gives_the_dense_result(make):
    ends = []
    for sparse in (True, False):
        torch.manual_seed(0)
        table = torch.nn.Embedding(4, 2, sparse=sparse).to(make.device)
        optimizer = make(table.parameters())
        for ids in ([0, 3], [1, 1, 2]):
            optimizer.zero_grad()
            table(torch.tensor(ids, device=make.device)).sum().backward()
            optimizer.step()
        assert optimizer.stats.grad_norm == pytest.approx(math.sqrt(10))
        assert table.weight.grad.is_sparse == sparse
        ends.append(values([table.weight]))
    assert_identical(*ends)


def test_complex_parameters_follow_their_real_pairs(make):
    (real,) = make.params(shapes=[(5, 2)])
    param = torch.view_as_complex(real.detach().clone()).requires_grad_()
    plain, optimizer = make([real]), make([param])
    for step in range(7):
        set_grads([real], step)
        param.grad = torch.view_as_complex(real.grad).conj().resolve_conj().conj()
        plain.step()
        optimizer.step()
    assert_identical(
        torch.view_as_real(averaged_values(optimizer, [param])[0]),
        averaged_values(plain, [real])[0],
    )


def channels_last(tensor):
    return tensor.contiguous(memory_format=torch.channels_last)


def with_gaps(tensor):
    return tensor.repeat_interleave(2, -1)[..., ::2]


@pytest.mark.parametrize(
    ("lay_param", "lay_grad"),
    [
        (channels_last, channels_last),
        (channels_last, torch.clone),
        (torch.clone, channels_last),
        (torch.clone, with_gaps),
        (torch.clone, lambda grad: torch._neg_view(-grad)),
        (with_gaps, torch.clone),
    ],
)
@pytest.mark.pairwise
def test_memory_layout_changes_nothing(make, lay_param, lay_grad):
    plain = make.params(shapes=[(2, 3, 4, 5)])
    param = lay_param(plain[0].detach()).requires_grad_()
    strides, reference = param.stride(), make(plain)
    optimizer = make([param], **({"backend": "auto"} if lay_param is with_gaps else {}))
    for step in range(7):
        set_grads(plain, step)
        param.grad = lay_grad(plain[0].grad)
        reference.step()
        optimizer.step()
    assert_close(averaged_values(optimizer, [param]), averaged_values(reference, plain))
    assert param.stride() == strides


def test_mixed_dtypes_share_one_norm(make):
    dtypes = [torch.float64, torch.bfloat16, torch.float32]
    mixed = [
        make.tensor(p, d) for p, d in zip(values(make.params(torch.bfloat16)), dtypes, strict=True)
    ]
    plain = [make.tensor(param, torch.float64) for param in mixed]
    optimizer, reference = make(mixed), make(plain)
    for step in range(7):
        for index, (one, other) in enumerate(zip(mixed, plain, strict=True)):
            grad = noise(step, index, one.shape).bfloat16()
            one.grad, other.grad = grad.to(one), grad.to(other)
        optimizer.step()
        reference.step()
    assert optimizer.stats.grad_norm == pytest.approx(reference.stats.grad_norm, rel=1e-6)
    for one, other, dtype in zip(mixed, plain, [torch.float32, *dtypes[1:]], strict=True):
        assert_close(one, other, dtype)
    assert [param.dtype for param in mixed] == dtypes


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.slow
@pytest.mark.many_steps
def test_small_updates_add_up_in_half_precision(make_fixed, dtype):
    ends = []
    for kind in (dtype, torch.float32):
        param = make_fixed.tensor([1.0], kind)
        backend = "auto" if make_fixed.backend == "fused" else make_fixed.backend
        optimizer = make_fixed(
            [param],
            lr=1e-4,
            clip=1.0 if "SGD" in make_fixed.cls.__name__ else 1e-4,
            backend=backend,
        )
        for _ in range(300):
            param.grad = torch.ones_like(param)
            optimizer.step()
        ends.append(param.item())
    assert ends[1] < 0.995
    assert ends[0] == pytest.approx(ends[1], abs=2e-3)


@pytest.mark.parametrize("momentum", [0.0, 0.5])
def test_a_thousand_small_updates_move_a_bfloat16_weight(maker, momentum):
    make = maker(ClippedSGD, lr=1e-4 * (1 - momentum), clip=1.0, momentum=momentum)
    param = make.tensor([1.0], torch.bfloat16)
    optimizer, param.grad = make([param]), torch.ones_like(param)
    for _ in range(1000):
        optimizer.step()
    assert param.item() == pytest.approx(0.9, abs=4e-3)


def test_a_step_leaves_the_gradients_alone(make):
    params = make.params(shapes=[(7,)])
    optimizer = make(params)
    for step in range(5):
        set_grads(params, step)
        grad, before = params[0].grad, params[0].grad.clone()
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            optimizer.step()
        assert params[0].grad is grad
        assert_identical(grad, before)


def test_maximizing_is_minimizing_the_negative(make):
    up, down = make.params(), make.params()
    climber, descender = make(up, maximize=True), make(down)
    for step in range(7):
        set_grads(down, step)
        for one, other in zip(up, down, strict=True):
            one.grad = -other.grad
        climber.step()
        descender.step()
    assert_identical(values(up), values(down))


def test_the_reference_comes_to_rest_when_gradients_vanish():
    generator = torch.Generator().manual_seed(0)
    param, direction = torch.randn(2, 8, 8, generator=generator).unbind()
    optimizer = reference.AutoSSTM([param.requires_grad_()])
    for step in range(250):
        param.grad = (direction + 0.3 * torch.randn(8, 8, generator=generator)) * 0.5**step
        before = param.detach().clone()
        optimizer.step()
    torch.testing.assert_close(param.detach(), before, atol=1e-3, rtol=0)
