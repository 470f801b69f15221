import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss, soft_margin_loss
from torch.utils.data import DataLoader, TensorDataset

from clipopt import theory
from clipopt.datasets import load_libsvm
from clipopt.diagnostics import estimate_smoothness, measure_noise, summarize_noise
from clipopt.diagnostics._measuring import seeded
from clipopt.problems import LogisticRegression
from tests.support import SHARED, assert_identical, needs_shared


@pytest.mark.parametrize(
    ("draw", "index"),
    [
        (lambda random, n: random.pareto(1.5, n) + 1, 1.5),
        (lambda random, n: random.pareto(3, n) + 1, 3),
        (lambda random, n: abs(random.standard_t(2, n)), 2),
        (lambda random, n: abs(random.standard_t(3, n)), 3),
    ],
)
def test_known_indices_lie_in_the_interval_nine_times_in_ten(draw, index):
    random = np.random.default_rng(0)
    reports = [summarize_noise(draw(random, 20_000)) for _ in range(60)]
    assert (
        sum(report.tail_interval[0] < index < report.tail_interval[1] for report in reports) >= 48
    )
    assert sum(report.verdict == "heavy-tailed" for report in reports) >= 54


@pytest.mark.parametrize("dimension", [1, 50])
def test_gaussian_noise_is_light(dimension):
    report = summarize_noise(torch.randn(5000, dimension).norm(dim=1))
    assert report.verdict == "light-tailed"
    assert report.sigma == pytest.approx(dimension**0.5, rel=0.03)
    assert report.suggested_level == pytest.approx(3 * report.norms.mean().item(), rel=0.02)


@pytest.mark.parametrize("norms", [torch.rand(20), torch.zeros(500), torch.ones(1)], ids=len)
def test_too_little_gets_no_verdict_but_still_prints_and_plots(norms, tmp_path):
    report = summarize_noise(norms)
    assert "too few samples to tell" in str(report)
    report.plot(tmp_path / "noise.png")
    assert (tmp_path / "noise.png").stat().st_size > 1000


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.unused = nn.LSTM(3, 1, batch_first=True), nn.Parameter(torch.ones(2))

    def forward(self, inputs):
        outputs = self.cell(inputs[:, None])[0][:, 0]
        return outputs if outputs.sum() < 1e9 else -outputs


def norms_by_a_loop(model, inputs, targets):
    grads = []
    for row in range(len(inputs)):
        loss = mse_loss(model(inputs[row : row + 1]), targets[row : row + 1])
        found = torch.autograd.grad(loss, list(model.parameters()), materialize_grads=True)
        grads.append(torch.cat([grad.flatten() for grad in found]))
    return (torch.stack(grads) - torch.stack(grads).mean(0)).norm(dim=1).sort().values.double()


@pytest.mark.parametrize("build", [lambda: nn.Linear(3, 1), Recurrent])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda *data: data,
        TensorDataset,
        lambda *data: DataLoader(TensorDataset(*data), 7, shuffle=True),
        lambda *data: iter(DataLoader(TensorDataset(*data), 7)),
    ],
)
def test_per_sample_norms_match_a_loop(build, wrap):
    model, data = build(), (torch.randn(30, 3), torch.randn(30, 1))
    found = measure_noise(model, mse_loss, wrap(*data), max_bytes=500).norms.sort().values
    torch.testing.assert_close(found, norms_by_a_loop(model, *data), atol=1e-5, rtol=1e-5)


def test_reading_stops_after_the_batch_that_reaches_max_samples():
    data = torch.randn(100, 3), torch.randn(100, 1)
    report = measure_noise(nn.Linear(3, 1), mse_loss, data, batch_size=8, max_samples=20)
    assert len(report.norms) == 24


def test_memory_bounds_how_many_gradients_are_held():
    model, data, widths = nn.Linear(100, 1), (torch.randn(64, 100), torch.randn(64, 1)), []
    model.register_forward_hook(lambda *_: widths.append(1))
    for max_bytes in (10**9, 10**4):
        measure_noise(model, mse_loss, data, batch_size=64, max_bytes=max_bytes)
    assert len(widths) == (1 + 1) + (1 + 16)


def test_batches_give_the_sigma_of_one_sample_and_it_feeds_a_plan():
    model, data = nn.Linear(3, 1), (torch.randn(6001, 3), torch.randn(6001, 1))
    each = measure_noise(model, mse_loss, data, batch_size=1000)
    batched = measure_noise(model, mse_loss, data, per_sample=False, batch_size=10)
    assert (len(batched.norms), batched.batch_size) == (601, 10)
    assert batched.sigma == pytest.approx(each.sigma, rel=0.1)
    constants = {"smoothness": estimate_smoothness(model, mse_loss, data), "sigma": each.sigma}
    assert constants["smoothness"] == pytest.approx(2, rel=0.1)
    assert theory.plan_sgd(**constants, failure_probability=0.1, radius=1, accuracy=1).bound <= 1


@pytest.mark.parametrize(
    "probe",
    [measure_noise, lambda *given: measure_noise(*given, per_sample=False), estimate_smoothness],
)
def test_the_model_and_the_random_state_are_left_as_they_were(probe):
    attention = nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
    model = nn.Sequential(attention, nn.Flatten(), nn.BatchNorm1d(8), nn.Linear(8, 1))
    data = torch.randn(64, 2, 4), torch.randn(64, 1)
    mse_loss(model(data[0]), data[1]).backward()

    def everything():
        grads, modes = [p.grad for p in model.parameters()], [m.training for m in model.modules()]
        return copy.deepcopy([model.state_dict(), grads, modes, torch.get_rng_state()])

    before = everything()
    assert probe(model, mse_loss, data)
    assert_identical(everything(), before)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "no samples"),
        ((torch.ones(1, 1), torch.ones(1, 1)), "no noise to measure"),
        ([(torch.ones(1), torch.ones(()))], "put single samples in a Dataset"),
        (torch.ones(3, 1), r"a pair \(inputs, targets\)"),
        ((torch.ones(3, 1), torch.ones(2, 1)), "equal"),
        ((torch.ones(3, 1), torch.full((3, 1), torch.nan)), "not finite"),
    ],
)
def test_bad_data_is_named(data, message):
    with pytest.raises(ValueError, match=message):
        measure_noise(nn.Linear(1, 1), mse_loss, data)


@needs_shared
@pytest.mark.parametrize(
    ("name", "smoothness", "optimum", "verdict"),
    [
        ("heart", 26710.68014, 0.3474601, "light-tailed"),
        ("diabetes", 8606.922539, 0.6084979, "too few samples to tell"),  # the paper: heavy
        ("australian", 7036285.411, 0.3333040, "heavy-tailed"),
        ("a9a", 1.571919699, 0.3226207, "light-tailed"),
        ("w8a", 0.6611993845, 0.1108110, "heavy-tailed"),
    ],
)
def test_the_papers_data_sets(name, smoothness, optimum, verdict):
    features, labels = load_libsvm(SHARED / "data" / name, dtype=torch.float64)
    problem, data = LogisticRegression(features, labels), (features, labels[:, None])
    assert (problem.smoothness, problem.optimal_value) == pytest.approx(
        (smoothness, optimum), rel=1e-6
    )
    model = nn.Linear(problem.dimension, 1, bias=False).double()
    everything = {"batch_size": 5000, "max_samples": None}
    nn.init.zeros_(model.weight)
    found = estimate_smoothness(model, soft_margin_loss, data, **everything)
    assert found == pytest.approx(smoothness, rel=1e-4)
    model.weight.data = problem.minimizer[None]
    report = measure_noise(
        model, lambda out, y: nn.functional.softplus(-out * y), data, **everything
    )
    assert report.verdict == verdict
    exact = problem.sample_norms(problem.minimizer, centred=True)
    assert report.sigma == pytest.approx(exact.square().mean().sqrt().item())


@pytest.mark.parametrize("share", [0.005, 0.02, 0.1])
def test_a_cluster_of_gross_outliers_is_heavy(share):
    inputs, targets = torch.randn(5000, 8), torch.randn(5000, 1)
    targets[: int(5000 * share)] = 9999
    report = measure_noise(nn.Linear(8, 1), mse_loss, (inputs, targets), batch_size=1000)
    assert report.verdict == "heavy-tailed"


def test_a_layer_that_renorms_its_weights_is_left_alone():
    model = nn.Embedding(5, 3, max_norm=0.1)
    before = copy.deepcopy(model.state_dict())
    measure_noise(model, mse_loss, (torch.arange(5), torch.randn(5, 3)))
    assert_identical(model.state_dict(), before)


@pytest.mark.parametrize("inputs", [2, 12])
@pytest.mark.parametrize(
    "pack", [tuple, lambda pair: TensorDataset(*pair)], ids=["pair", "dataset"]
)
def test_the_default_device_changes_nothing(pack, inputs):
    model, data = nn.Linear(inputs, 1), pack((torch.randn(80, inputs), torch.randn(80, 1)))

    def diagnose():
        report = measure_noise(model, mse_loss, data)
        report.plot()
        again = summarize_noise(report.norms.tolist())
        return report.norms, str(again), estimate_smoothness(model, mse_loss, data)

    expected = diagnose()
    with torch.device("meta"):
        found = diagnose()
    assert_identical(found, expected)


def test_mps_is_seeded_and_gets_its_state_back(monkeypatch):
    calls = []
    monkeypatch.setattr(torch.mps, "get_rng_state", lambda device: "state")
    monkeypatch.setattr(torch.mps, "set_rng_state", lambda state, device: calls.append(state))
    monkeypatch.setattr(torch.mps, "manual_seed", calls.append)
    with seeded(torch.device("mps")):
        assert calls == [0]
    assert calls == [0, "state"]


@pytest.mark.parametrize(("centre", "spread"), [(1400, 0.05), (3e-4, 0.5), (20, 1), (1, 4)])
def test_the_labels_of_the_plots_do_not_overlap(centre, spread):
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure = summarize_noise(centre * (spread * torch.randn(2000)).exp()).plot()
    FigureCanvasAgg(figure).draw()
    for axes in figure.axes:
        low, high = axes.get_xlim()
        labels = [label for label in axes.get_xticklabels(which="both") if label.get_text()]
        boxes = [
            label.get_window_extent() for label in labels if low <= label.get_position()[0] <= high
        ]
        assert len(boxes) >= 2
        assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)
