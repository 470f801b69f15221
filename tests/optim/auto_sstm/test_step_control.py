"""How AutoSSTM finds its step size and its momentum, and keeps its average fresh."""

import math
from functools import cache

import pytest
import torch

from benchmarks.convergence.probes import PROBES, bad_start
from clipopt import AutoSSTM, ClippedSSTM, reference
from clipopt._engine import tracing
from tests.support import Maker, averaged_values, run, set_scalars, through_file, values

each_preconditioner = pytest.mark.parametrize("precondition", ["diagonal", "matrix"])


def stats_along(gradient, steps, **options):
    param = torch.randn(1000)
    optimizer = AutoSSTM([param], **options)
    for _ in range(steps):
        param.grad = gradient(param)
        optimizer.step()
        yield optimizer.stats


def test_noise_alone_hardly_raises_the_step_size():
    first, *rest = stats_along(torch.randn_like, 1000)
    assert max(stats.effective_lr for stats in rest) < 1.3 * first.effective_lr


def test_noise_alone_hardly_raises_the_momentum():
    assert sum(stats.momentum for stats in stats_along(torch.randn_like, 1000)) / 1000 < 0.65


def test_the_step_size_rises_on_a_slope_and_backs_off_in_a_valley():
    rates = [
        stats.effective_lr for stats in stats_along(lambda x: x - 100 + torch.randn_like(x), 1000)
    ]
    assert max(rates) > 100 * rates[0]
    assert rates[-1] < 0.4 * max(rates)


@pytest.mark.parametrize("least", [0.0, 0.6, 0.9])
@pytest.mark.parametrize("falling", [1, 0.99])
def test_a_bounce_raises_the_momentum_to_the_paper_s_only_if_gradients_fall(least, falling):
    signs = iter([1.0, 1.0, -1.0, -1.0] * 13 + [1.0, -1.0] * 274)
    sizes = (falling**step for step in range(600))
    along = stats_along(
        lambda x: next(signs) * next(sizes) * torch.ones_like(x), 600, momentum=least
    )
    momenta = [stats.momentum for stats in along]
    assert min(momenta[20:]) == pytest.approx(least, abs=0.02)
    assert all(momentum <= 1 - 2 / (k + 4) for k, momentum in enumerate(momenta))
    assert momenta[-1] == pytest.approx(
        1 - (0.2 * (1 - least) if falling == 1 else 2 / 600), abs=1e-4
    )


def test_the_momentum_falls_to_zero_while_the_gradients_keep_agreeing():
    momenta = [stats.momentum for stats in stats_along(torch.ones_like, 40)]
    assert momenta[4] > 0.5
    assert momenta[-1] == pytest.approx(0)


def test_a_slight_bounce_that_momentum_cannot_cure_does_not_drive_it_to_its_limit():
    noise = torch.randn(1001, 1000)
    grads = iter(noise[1:] - 0.35 * noise[:-1])  # their autocorrelation is −0.31
    late = [stats.momentum for stats in stats_along(lambda _: next(grads), 1000)][500:]
    assert 0.8 < min(late) < max(late) < 0.98  # the limit is 0.996 or more


def test_the_momentum_is_saved_and_leaves_the_group_s_number_alone(maker):
    make = maker(AutoSSTM)
    (param,) = make.params(shapes=[(20,)])
    optimizer, resumed = make([param]), make([param])
    for step in range(60):
        param.grad = make.tensor([(-1.0) ** step] * 20)
        optimizer.step()
    resumed.load_state_dict(through_file(optimizer.state_dict()))
    assert resumed.stats.momentum == optimizer.stats.momentum > 0.9
    assert resumed.param_groups[0]["momentum"] == 0.6


def test_the_other_classes_report_no_momentum():
    params = [torch.ones(3)]
    optimizer = ClippedSSTM(params)
    run(optimizer, params, 3)
    assert optimizer.stats.momentum == 0


def test_a_noiseless_valley_is_followed_faster_than_with_a_fixed_momentum(monkeypatch):
    def loss_after(steps):
        torch.manual_seed(0)
        mixing = torch.linalg.qr(torch.randn(30, 30))[0] * torch.logspace(-2, 0, 30)
        param = torch.randn(30)
        optimizer = AutoSSTM([param])
        for _ in range(steps):
            param.grad = mixing @ (mixing.T @ param)
            optimizer.step()
        return (mixing.T @ averaged_values(optimizer, [param])[0]).square().sum()

    rising = loss_after(600)
    monkeypatch.setattr("clipopt._methods.consensus.MOMENTUM_RATE", 0.0)
    monkeypatch.setattr(tracing, "trace", cache(tracing.trace.__wrapped__))
    assert rising < 0.2 * loss_after(600)


@each_preconditioner
@pytest.mark.parametrize(("origin", "unit"), [(300.0, 1.0), (0.0, 1e4), (-5e3, 50.0)])
def test_the_origin_and_the_units_do_not_change_the_path(maker, precondition, origin, unit):
    make, ends = maker(AutoSSTM, precondition=precondition), []
    for shift, scale in ((0.0, 1.0), (origin, unit)):
        torch.manual_seed(0)
        param = make.tensor(torch.randn(5, 4), torch.float64) * scale + shift
        optimizer = make([param])
        for noise in make.tensor(torch.randn(60, 5, 4), torch.float64):
            param.grad = (param - shift) / scale - 2 + noise
            optimizer.step()
        ends.append((param - shift) / scale)
    torch.testing.assert_close(*ends, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e-4])
def test_tiny_units_are_fitted_as_well_as_ordinary_ones(unit):
    def error(scale):
        torch.manual_seed(0)
        param = scale * torch.randn(40)
        optimizer = AutoSSTM([param])
        for noise in torch.randn(500, 40):
            param.grad = param / scale - 2 + noise
            optimizer.step()
        return (averaged_values(optimizer, [param])[0] / scale - 2).square().mean()

    assert error(unit) < 1.3 * error(1.0)


@pytest.mark.parametrize("size", [1, 20])
@pytest.mark.parametrize("origin", [1e5, -1e6])
def test_first_steps_that_rounding_swallows_grow_until_they_show(maker, origin, size):
    make, start = maker(AutoSSTM), origin + torch.randn(size)
    param, copy = make.tensor(start), start.clone()
    optimizer, plain = make([param]), reference.AutoSSTM([copy])
    for noise in torch.randn(150, size):
        for each, tensor in ((optimizer, param), (plain, copy)):
            tensor.grad = tensor - (origin + 50) + noise.to(tensor.device)
            each.step()
    plain.eval()
    for found in (averaged_values(optimizer, [param])[0], copy):
        assert (found - (origin + 50)).abs().max() < 1


def test_large_gradients_at_a_high_momentum_do_not_throw_the_average_away():
    assert PROBES["bad batches"]() < 0.25


def test_a_group_that_leaves_lr_zero_between_two_measures_ignores_its_offset(maker):
    make = maker(AutoSSTM)
    params = [make.tensor(torch.randn(9)), make.tensor(1000 + torch.randn(9))]
    optimizer = make([{"params": params[:1]}, {"params": params[1:], "lr": 0.0}])
    run(optimizer, params, 2)
    start, optimizer.param_groups[1]["lr"] = params[1].clone(), 1.0
    run(optimizer, params, [2])
    assert 0 < (params[1] - start).abs().max() < 0.01


# For each preconditioner. A whitened matrix's step size rises more slowly.
BOUNDS = {
    "huge start": {"diagonal": 7, "matrix": 10},
    "few samples": {"diagonal": 4, "matrix": 4},
    "late start": {"diagonal": 0.2, "matrix": 0.2},
    "pause": {"diagonal": 0.2, "matrix": 0.2},
    "small move": {"diagonal": 0.3, "matrix": 0.55},
}


@each_preconditioner
@pytest.mark.parametrize("probe", BOUNDS)
@pytest.mark.slow
def test_a_probe_does_not_upset_it(probe, precondition):
    assert PROBES[probe](precondition=precondition) < BOUNDS[probe][precondition]


@each_preconditioner
def test_a_start_from_tiny_weights_catches_up(precondition):
    assert bad_start(1e-6, precondition=precondition) < 7


def test_a_large_move_of_the_data_is_followed():
    assert PROBES["large move"]() < 0.1


def test_a_lone_multiplier_does_not_run_away():
    assert PROBES["multiplier"]() < 15


@pytest.mark.slow
def test_the_mean_of_skewed_costs_is_fitted():
    assert PROBES["skewed mean"]() < 1.5


@pytest.mark.parametrize("steps_before", [0, 10])
def test_a_long_pause_at_lr_zero_does_not_count_as_growth(maker, steps_before):
    make = maker(AutoSSTM)
    params = [make.tensor([0.0] * 5), make.tensor([0.0] * 5)]
    optimizer = make([{"params": [param]} for param in params])
    for param in params:
        param.grad = torch.ones_like(param)
    for step in range(30):
        is_paused = steps_before <= step < 14
        optimizer.param_groups[1]["lr"] = 0.0 if is_paused else 1.0
        optimizer.step()
        if step == 12:
            set_scalars(optimizer, params[1], strides=1e6)  # the gradients that it has seen
    assert 0 < params[1].abs().max() < params[0].abs().max()


@pytest.mark.parametrize("calm_steps", [30, 130])
def test_gradients_that_keep_growing_are_not_taken_for_a_bias(calm_steps):
    sizes = iter([1.0] * calm_steps + [1.25**step for step in range(20)])
    *_, last = stats_along(lambda x: next(sizes) * torch.ones_like(x), calm_steps + 20)
    assert last.clipped_steps > 15
    assert last.clip_widening == 1


@pytest.mark.parametrize(("size", "is_limited"), [(200.0, False), (1e5, True)])
def test_only_a_corrupt_gradient_is_limited_in_each_element(maker, size, is_limited):
    """One feature that is usually small is large in one sample, and must then move its weight."""
    make = maker(AutoSSTM)
    param = make.tensor([0.0, 0.0], torch.float64)
    optimizer = make([param])
    for step in range(50):
        param.grad = (-1) ** step * make.tensor([1.0, 1e-4], torch.float64)
        optimizer.step()
    before, param.grad = optimizer.state[param]["z"].clone(), make.tensor([0, size], torch.float64)
    optimizer.step()
    steps = (before - optimizer.state[param]["z"])[1].item() / optimizer.stats.effective_lr
    assert steps == pytest.approx(3 / (1 + 8 / 51) ** 0.5 if is_limited else 51**0.5, rel=1e-3)


@each_preconditioner
def test_max_step_size_holds_its_own_group_back_and_is_saved(any_place, precondition):
    make = Maker(AutoSSTM, {"precondition": precondition}).on(*any_place)
    held, free = params = make.params(torch.float32, [(4, 6), (4, 6)])
    saved = make([{"params": [held], "max_step_size": 1e-4}, {"params": [free]}]).state_dict()
    assert [group["max_step_size"] for group in saved["param_groups"]] == [1e-4, None]
    optimizer = make([{"params": [held]}, {"params": [free]}])
    optimizer.load_state_dict(saved)
    for _ in range(20):
        for param in params:
            param.grad = torch.ones_like(param)
        optimizer.step()
    of_held, of_free = (stats.effective_lr for stats in optimizer.tensor_stats().values())
    assert of_held == pytest.approx(1e-4, rel=0.01)
    assert of_free > 1e-3


def test_a_checkpoint_that_takes_the_limit_away_gets_a_warning():
    params = [torch.ones(2)]
    with pytest.warns(RuntimeWarning, match=r"max_step_size=0\.001 is now off"):
        AutoSSTM(params, max_step_size=1e-3).load_state_dict(AutoSSTM(params).state_dict())


def test_a_limited_step_size_is_that_of_the_reference(maker):
    make = maker(AutoSSTM, max_step_size=0.004)
    params = make.params(torch.float64, [(40,), (30,)])
    copies = [param.cpu() for param in values(params)]
    optimizer = make(params)
    plain = reference.AutoSSTM([{"params": copies, "max_step_size": 0.004}])
    run(optimizer, params, 100)
    run(plain, copies, 100)
    assert max(track.step_size for track in plain.tracks.values()) == 0.004
    for found, expected in zip(params, copies, strict=True):
        torch.testing.assert_close(found.cpu(), expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("limit", [0, -1.0, math.nan, "auto"])
def test_a_bad_max_step_size_is_refused(limit):
    with pytest.raises(ValueError, match="max_step_size"):
        AutoSSTM([torch.ones(1)], max_step_size=limit)
    with pytest.raises(ValueError, match="max_step_size"):
        AutoSSTM([{"params": [torch.ones(1)], "max_step_size": limit}])
