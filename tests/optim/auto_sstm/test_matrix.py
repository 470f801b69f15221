"""What ``precondition="matrix"`` promises beyond the common suite."""

import itertools
import math
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from torch import nn

from benchmarks.speed.matrix_sizes import SHAPES, loads, state_bytes
from clipopt import AutoSSTM
from clipopt._backends import host
from clipopt._matrix import assignment, whitening
from clipopt._matrix.whitening import AMPLIFICATION, layout_of
from tests.plain_whitening import PlainWhitening, whitened_reference
from tests.support import (
    Maker,
    assert_close,
    assert_identical,
    averaged_values,
    run,
    scalars,
    set_grads,
    set_scalars,
    snapshot,
    through_file,
    values,
)

MATRIX = Maker(AutoSSTM, {"precondition": "matrix"})


@pytest.fixture
def make(place):
    return MATRIX.on(*place)


def roots_of(optimizer, param):
    return {
        name: tensor.clone() for name, tensor in optimizer.state[param].items() if "root" in name
    }


def test_it_is_the_documented_method(make):
    random, shapes = np.random.default_rng(0), [(4, 6), (4, 6), (3, 2, 2, 2)]
    params = make.params(torch.float64, shapes)
    copies, scales = [param.cpu() for param in values(params)], np.logspace(-1, 1, 24)
    optimizer, plain = make(params), whitened_reference(copies)
    for k in range(150):
        spike = {30: 20.0, 50: 1e6}.get(k, 1.0)
        for param, copy in zip(params, copies, strict=True):
            grad = spike * scales * (copy.numpy().ravel() - 3 + random.normal(size=24))
            copy.grad = torch.tensor(grad).view_as(copy)
            param.grad = make.tensor(copy.grad, torch.float64)
        optimizer.step()
        plain.step()
    plain.eval()
    for found, expected in zip(averaged_values(optimizer, params), copies, strict=True):
        torch.testing.assert_close(found.cpu(), expected, rtol=1e-6, atol=1e-8)


def test_a_checkpoint_that_turns_it_off_gets_a_warning_whose_remedy_works():
    params = [torch.randn(4, 6)]
    diagonal, optimizer = AutoSSTM(params), MATRIX(params)
    run(diagonal, params, 3)
    with pytest.warns(RuntimeWarning, match="precondition='matrix' is now off"):
        optimizer.load_state_dict(diagonal.state_dict())
    optimizer.param_groups[0]["precondition"] = "matrix"
    run(optimizer, params, 3)
    assert len(roots_of(optimizer, params[0])) == 4


def test_an_expert_with_no_gradient_keeps_its_covariances(make):
    (param,) = params = make.params(torch.float32, [(2, 32, 32)])
    optimizer = make(params)
    run(optimizer, params, 3)
    before = optimizer.state[param]["left_covariance"].clone()
    set_grads(params, 3)
    param.grad[0] = 0.0
    optimizer.step()
    after = optimizer.state[param]["left_covariance"]
    assert list(map(torch.equal, before, after)) == [True, False]


def test_it_solves_a_problem_of_correlated_features_sooner():
    mixing = torch.linalg.qr(torch.randn(16, 16))[0] * torch.logspace(-1.5, 0, 16)
    truth, losses = torch.randn(16, 4), []
    for precondition in ("matrix", "diagonal"):
        weights = torch.zeros(16, 4)
        optimizer = AutoSSTM([weights], precondition=precondition)
        for _ in range(400):
            inputs = torch.randn(32, 16) @ mixing.T
            weights.grad = inputs.T @ inputs @ (weights - truth)
            optimizer.step()
        losses.append(
            (mixing.T @ (averaged_values(optimizer, [weights])[0] - truth)).square().sum()
        )
    assert losses[0] < 0.75 * losses[1]


@pytest.mark.parametrize(
    ("shape", "sides"),
    [
        ((7,), {}),
        ((1, 7), {}),
        ((8, 3, 2, 2), {"left": (8, 8), "right": (12, 12)}),
        ((8, 768), {"left": (8, 8)}),
        ((64, 64, 3, 3), {"left": (64, 64), "right": (6, 96, 96)}),
        ((64, 784), {"left": (64, 64)}),
        ((128, 512), {"left": (128, 128), "right": (2, 256, 256)}),
        ((960, 1, 3, 3), {"right": (9, 9)}),
        ((1024, 1024), {"left": (1024, 1024), "right": (1024, 1024)}),
        ((4096, 16384), {"left": (4, 1024, 1024), "right": (16, 1024, 1024)}),
        ((4097, 4097), {"left": (5, 820, 820), "right": (5, 820, 820)}),
        ((8, 64, 32), {"left": (8, 64, 64), "right": (8, 32, 32)}),
    ],
    ids=str,
)
def test_the_shape_decides_the_sides(shape, sides):
    (param,), optimizer = stepped_on_meta([shape])
    roots = roots_of(optimizer, param)
    assert {name.partition("_")[0]: tuple(root.shape) for name, root in roots.items()} == sides


def stepped_on_meta(shapes):
    params = [torch.empty(shape, device="meta") for shape in shapes]
    for param in params:
        param.grad = torch.empty_like(param)
    optimizer = MATRIX(params)
    optimizer.step()
    return params, optimizer


@given(st.integers(2, 20_000), st.integers(2, 20_000))
def test_no_large_tensor_keeps_more_than_48_bytes_an_element(rows, columns):
    assume(rows * columns > 4096)
    assert state_bytes([(rows, columns)]) <= 48 * rows * columns


@pytest.mark.slow  # the quick tier does not install torchvision
@pytest.mark.parametrize("model", ["GPT-2 small", "ResNet-50", "Llama 1B"])
def test_a_real_model_keeps_at_most_20_bytes_a_parameter(model):
    shapes = SHAPES[model]()
    assert state_bytes(shapes) <= 20 * sum(map(math.prod, shapes))


@pytest.mark.parametrize(
    ("model", "ranks"),
    [
        ("GPT-2 small", 4),
        pytest.param("ResNet-50", 8, marks=pytest.mark.slow),  # its shapes need torchvision
        ("Llama 1B", 16),
        ("Llama 7B", 8),
        ("Llama 7B", 64),
    ],
)
def test_no_rank_gets_much_more_than_an_even_share(model, ranks):
    for of_ranks in zip(*loads(SHAPES[model](), ranks), strict=True):
        assert max(of_ranks) <= 1.3 * sum(of_ranks) / ranks


@pytest.mark.parametrize("shape", [(8, 768), (96, 400), (3, 40, 32), (64, 3, 3, 3)], ids=str)
def test_the_counted_state_is_what_the_optimizer_holds(shape):
    (param,), optimizer = stepped_on_meta([shape])
    state = optimizer.state[param] | {"scalars": None}
    held = [values for values in state.values() if torch.is_tensor(values)]
    assert sum(values.nbytes for values in held if values.dim()) == state_bytes([shape])


@pytest.mark.parametrize("shape", [(32, 160), (167, 32), (2, 32, 40)], ids=str)
def test_blocks_and_experts_are_whitened_each_by_its_own_covariances(shape):
    """A side of 167 needs padding, since no count of blocks near the fewest divides it."""
    layout, random = layout_of(shape), np.random.default_rng(0)
    state = {AMPLIFICATION: torch.ones(1, dtype=torch.float64)}
    for side, part in itertools.product(layout.sides, whitening.PARTS):
        size = 1, layout.matrices, side.blocks, side.block_length, side.block_length
        name = whitening.key(side, part)
        state[name] = whitening.start(name, torch.empty(size, dtype=torch.float64))
    lengths = [side.block_length for side in layout.sides]
    plain = [PlainWhitening(shape[-2:], lengths) for _ in range(layout.matrices)]
    for count in range(1, 45):
        grads = random.normal(size=layout[:3]) * np.logspace(-1, 1, layout.columns)
        weights = whitening.Weights(*torch.tensor([[1 / count], [1e9]], dtype=torch.float64))
        state[AMPLIFICATION].fill_(1.0)
        learning = whitening.sides_learning(layout, count)
        found = whitening.whiten(torch.tensor(grads)[None], layout, learning, state, weights)
        for side in whitening.sides_due(layout, count, 0):
            trace = whitening.trace(state[whitening.key(side, whitening.COVARIANCE)], side)
            whitening.decompose(side, state, trace / side.length, weights)
        for matrix, whiten, grad in zip(found[0], plain, grads, strict=True):
            whiten.amplification = 1.0
            np.testing.assert_allclose(matrix.flatten(), whiten(grad, 1e9, count), atol=1e-8)
    assert sum(side.blocks for side in layout.sides) * layout.matrices > 2


def test_small_random_weights_catch_up_without_overshooting(make):
    params = [make.tensor(0.02 * torch.randn(64, 64))]
    optimizer, params[0].grad = make(params), make.tensor(torch.randn(64, 64))
    for _ in range(10):
        optimizer.step()
    assert 5e-4 < float(scalars(optimizer, params[0])["found_step"]) <= 1e-3  # from 6e-5


def test_random_weights_a_million_times_too_small_catch_up():
    truth, param = torch.randn(24, 32), 1e-6 * torch.randn(24, 32)
    optimizer = MATRIX([param])
    for _ in range(800):
        param.grad = param - truth - torch.randn(24, 32)
        optimizer.step()
    assert (averaged_values(optimizer, [param])[0] - truth).square().mean() < 7 / 800


def uneven_rows(weights):
    """Orthogonal rows, whose norms spread the singular values just as independent entries do."""
    return nn.init.orthogonal_(weights).mul_(torch.arange(len(weights))[:, None] % 2)


def test_noise_does_not_raise_the_step_size_of_a_trained_matrix():
    """Its biases begin at a larger step size, which must not pull it up."""
    weights, biases = uneven_rows(torch.empty(64, 64)), torch.zeros(4096)
    optimizer, sizes = MATRIX([weights, biases]), []
    for _ in range(100):
        weights.grad, biases.grad = torch.randn(64, 64), torch.randn(4096)
        optimizer.step()
        sizes.append(scalars(optimizer, weights)["found_step"])
    assert max(sizes) < 1.5 * sizes[0]


@pytest.mark.parametrize(("steps", "memory"), [(500, 50), (4000, 200), (50_000, 1000)])
def test_the_memory_of_the_second_moments_grows_with_the_run(steps, memory):
    (param,) = MATRIX.params(torch.float64, [(4, 6)])
    optimizer = MATRIX([param])
    set_grads([param], 0)
    param.grad[0] = 0
    optimizer.step()
    state = optimizer.state[param]
    set_scalars(optimizer, stage_steps=steps)
    set_scalars(optimizer, param, norm_count=min(steps, 1000.0))
    state["second_moment"].fill_(1.0)
    optimizer.step()
    assert 1 / (1 - state["second_moment"][0, 0].item()) == pytest.approx(memory, rel=1e-3)


def test_a_projected_vector_has_the_diagonal_result(make):
    results = []
    for precondition in ("matrix", "diagonal"):
        params = make.params(shapes=[(7,)])
        optimizer = make(params, precondition=precondition)
        for step in range(10):
            run(optimizer, params, [step])
            params[0].data[0] -= 1e-3
        results.append(averaged_values(optimizer, params))
    assert_identical(*results)


def test_a_layer_s_copies_are_not_all_decomposed_in_one_step(monkeypatch):
    monkeypatch.setattr(assignment, "ELEMENTS_IN_A_TURN", 2 * 50)
    params = MATRIX.params(shapes=[(5, 5)] * 6)
    optimizer = MATRIX(params)
    run(optimizer, params, 19)
    monkeypatch.setattr(torch.linalg, "eigh", eigh := Mock(wraps=torch.linalg.eigh))
    run(optimizer, params, 20)
    assert [len(call.args[0]) for call in eigh.call_args_list] == [2] * 6


def test_vectors_and_a_group_that_opts_out_take_the_diagonal_steps(make):
    params, reference = make.params(), make.params()
    optimizer = make([{"params": params[:1], "precondition": "diagonal"}, {"params": params[1:]}])
    run(optimizer, params, 30)
    run(make(reference, precondition="diagonal"), reference, 30)
    assert_close(params, reference)


def test_a_sparse_gradient_takes_the_diagonal_steps(make):
    tables = [make.params(torch.float64, [(60, 16)]) for _ in range(2)]
    for (table,), precondition in zip(tables, ("matrix", "diagonal"), strict=True):
        optimizer = make([table], precondition=precondition)
        for step in range(60):
            set_grads([table], step)
            table.grad[torch.arange(60) % 20 != step % 3] = 0
            optimizer.step()
    assert_close(*tables, torch.float64)


def test_a_group_may_change_its_mind(make):
    params = make.params()
    optimizer, counts = make(params), []
    for precondition in ("diagonal", "matrix", "diagonal", "matrix"):
        optimizer.param_groups[0]["precondition"] = precondition
        run(optimizer, params, 3)
        counts.append(snapshot(optimizer)["state"][0].get("whitened_steps"))
    assert counts == [None, 3, None, 3]


@pytest.mark.parametrize("size", [100.0, 1e30])
def test_a_spike_enters_the_covariances_clipped(make, size):
    param = make.tensor(torch.zeros(6, 6))
    optimizer = make([param])
    for step in range(31):
        param.grad = make.tensor(torch.randn(6, 6))
        param.grad[0, 0] = size if step == 30 else 1.0
        optimizer.step()
    variances = optimizer.state[param]["left_covariance"].diagonal()
    assert variances[0] < 3 * variances[1:].mean()


@pytest.mark.parametrize("failure", ["raises", "gives NaN"])
@pytest.mark.parametrize("name", ["left_root", "left_inverse_root"])
def test_a_failed_decomposition_keeps_that_matrix_s_old_roots(make, failure, name, monkeypatch):
    params, eigh = make.params(shapes=[(3, 3)] * 2), torch.linalg.eigh
    optimizer = make(params)
    run(optimizer, params, 3)

    def failing(matrices):
        is_doomed = matrices[:, 0, 1].abs() > 1e4
        if failure == "raises" and is_doomed.any():
            raise torch.linalg.LinAlgError("no convergence")
        eigenvalues, vectors = eigh(matrices)
        return eigenvalues.where(~is_doomed[:, None], math.nan), vectors

    monkeypatch.setattr(torch.linalg, "eigh", failing)
    optimizer.state[params[0]]["left_covariance"][0, 1] = 1e9
    before = [roots_of(optimizer, param)[name] for param in params]
    run(optimizer, params, [3])
    after = [roots_of(optimizer, param)[name] for param in params]
    assert list(map(torch.equal, before, after)) == [True, False]
    assert all(tensor.isfinite().all() for tensor in after)


def test_rows_and_columns_that_never_have_a_gradient_stay_as_they_are(make):
    (param,) = make.params(shapes=[(40, 30)])
    optimizer, (start,) = make([param]), values([param])
    for step in range(30):
        set_grads([param], step)
        param.grad[17], param.grad[:, 11] = 0, 0
        optimizer.step()
    assert param.ne(start).sum() == 39 * 29
    roots = roots_of(optimizer, param)
    product = roots["left_root"] @ roots["left_inverse_root"]
    torch.testing.assert_close(product.cpu(), torch.eye(40), atol=1e-4, rtol=0)


def test_low_rank_adapters_learn_from_a_zero_gradient():
    down, up = nn.Linear(12, 2, bias=False), nn.Linear(2, 12, bias=False)
    nn.init.zeros_(up.weight)
    optimizer, target = MATRIX([down.weight, up.weight]), torch.randn(12, 1) @ torch.randn(1, 12)
    for _ in range(300):
        optimizer.zero_grad()
        (up.weight @ down.weight - target).square().sum().backward()
        optimizer.step()
    optimizer.eval()
    assert (up.weight @ down.weight - target).square().sum() < 1e-3 * target.square().sum()


@pytest.mark.slow
def test_a_rare_class_keeps_its_rate():
    logits, rates = torch.zeros(3, 2), torch.tensor([0.69, 0.3, 0.01])
    optimizer = MATRIX([logits])
    for _ in range(4000):
        labels = torch.multinomial(rates, 32, True).view(16, 2)
        logits.grad = logits.softmax(0) - nn.functional.one_hot(labels, 3).float().mean(0).T
        optimizer.step()
    assert averaged_values(optimizer, [logits])[0].softmax(0)[2].mean() == pytest.approx(
        0.01, rel=0.15
    )


def test_each_shape_and_side_is_decomposed_together_once_in_twenty_steps(monkeypatch):
    shapes = [(4, 6)] * 5 + [(6, 4)] * 5 + [(5, 5)] * 5
    params = MATRIX.params(shapes=shapes)
    optimizer, counts = MATRIX(params), []
    monkeypatch.setattr(torch.linalg, "eigh", eigh := Mock(wraps=torch.linalg.eigh))
    for step in range(40):
        eigh.reset_mock()
        run(optimizer, params, [step])
        counts += [eigh.call_count] * (step >= 20)
    assert (sum(counts), max(counts)) in [(6, 1), (6, 2)]


def test_decompositions_grow_rarer_and_never_stop():
    layout = layout_of((4, 6))
    for side in layout.sides:
        due = [steps for steps in range(20, 5000) if side in whitening.sides_due(layout, steps, 3)]
        for first, last, gap in (20, 500, 20), (500, 1000, 40), (1000, 5000, 80):
            within = [steps for steps in due if first <= steps < last]
            assert set(np.diff(within)) == {gap}
        assert np.diff([*due, 5000]).max() == 80


def test_it_resumes_bit_for_bit_between_decompositions(make):
    params = make.params(shapes=[(3, 4)] * 2)
    optimizer = make(params)
    run(optimizer, params, 23)
    copies = values(params)
    resumed = make(copies)
    resumed.load_state_dict(through_file(optimizer.state_dict()))
    run(optimizer, params, range(23, 45))
    run(resumed, copies, range(23, 45))
    assert_identical([copies, snapshot(resumed)], [values(params), snapshot(optimizer)])


def test_autocast_around_a_step_changes_nothing():
    ends = [MATRIX.params(), MATRIX.params()]
    for params, enabled in zip(ends, (False, True), strict=True):
        with torch.autocast("cpu", enabled=enabled):
            run(MATRIX(params), params, 5)
    assert_identical(*ends)


def test_a_projection_gets_a_warning(make):
    params = make.params()
    optimizer = make(params)
    for step in range(5):
        run(optimizer, params, [step])
        params[0].data[0, 0] -= 1e-4
    with pytest.warns(RuntimeWarning, match="constrained optimum"):
        optimizer.eval()


def test_a_cuda_graph_is_refused(monkeypatch):
    monkeypatch.setattr(host, "is_capturing", lambda device: True)
    params = MATRIX.params()
    with pytest.raises(RuntimeError, match="CUDA graph cannot capture"):
        run(MATRIX(params), params, 1)
    assert_identical(params, MATRIX.params())


def test_a_drift_raises_the_step_size_of_trained_weights_less_than_that_of_others():
    def growth(weights):
        torch.manual_seed(1)
        optimizer, drift = AutoSSTM([weights], precondition="matrix"), torch.randn(64, 64)
        rates = []
        for noise in torch.randn(100, 64, 64):
            weights.grad = 0.35 * drift + noise
            optimizer.step()
            rates.append(optimizer.stats.effective_lr)
        return rates[-1] / rates[0]

    assert growth(uneven_rows(torch.empty(64, 64))) < 0.5 * growth(torch.randn(64, 64))
