"""The bounds on AutoSSTM's step size: from the weights, and from a rate meant for AdamW."""

import pytest
import torch
from torch import nn
from torch.nn.functional import softplus
from torch.optim import lr_scheduler as schedulers

from benchmarks.convergence.tasks.task import perceptron
from clipopt import AutoSSTM, ClippedSSTM, reference
from tests.optim.auto_sstm.test_matrix import uneven_rows
from tests.optim.releases.test_released_formats import released
from tests.support import run, scalars, through_file, values

each_preconditioner = pytest.mark.parametrize("precondition", ["diagonal", "matrix"])


def with_a_pattern(weights):
    return weights.normal_().add_(torch.randn(weights.shape[1]).sign())


@pytest.mark.parametrize(
    ("shape", "fill", "score"),
    [
        ((16, 16), nn.init.normal_, 1),
        ((200, 40), nn.init.xavier_uniform_, 1),
        ((32, 8, 3, 3), lambda weights: weights.normal_(std=1e-25), 1),
        ((96, 24), nn.init.orthogonal_, 1),
        ((3000, 600), nn.init.orthogonal_, 1),
        ((600, 3000), nn.init.normal_, 1),
        ((40, 200), with_a_pattern, -1),
        ((600, 3000), with_a_pattern, -1),
        ((64, 64), uneven_rows, -1),
        ((15, 200), nn.init.normal_, 0),
        ((32, 32), nn.init.zeros_, 0),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_random_weights_are_told_from_trained_ones(maker, shape, fill, score):
    make = maker(AutoSSTM)
    params = [make.tensor(fill(torch.empty(shape)))]
    optimizer, params[0].grad = make(params), torch.ones_like(params[0])
    optimizer.step()
    assert scalars(optimizer, params[0])["init_score"] == score


def step_sizes(params, gradient, steps, build=AutoSSTM, **options):
    optimizer = build(params, **options)
    for _ in range(steps):
        for param in params:
            param.grad = gradient(param)
        optimizer.step()
    return [float(scalars(optimizer, param)["found_step"]) for param in params]


@each_preconditioner
@pytest.mark.parametrize(("pretrained", "has_floor"), [(None, True), (False, True), (True, False)])
def test_on_a_plateau_random_weights_take_long_steps(precondition, pretrained, has_floor):
    params = [torch.randn(32, 32), torch.randn(32, 9)]  # the second is too narrow to tell by
    found = step_sizes(
        params, torch.randn_like, 40, precondition=precondition, pretrained=pretrained
    )
    assert [size > 0.045 for size in found] == [has_floor] * 2


def test_narrow_weights_of_a_trained_model_get_no_floor():
    params = [with_a_pattern(torch.empty(32, 32)), torch.randn(32, 9)]
    assert max(step_sizes(params, torch.randn_like, 40)) < 0.01


@pytest.mark.parametrize(("fill", "ceiling"), [(with_a_pattern, 0.02), (nn.init.normal_, 0.05)])
def test_on_an_endless_slope_the_step_size_stays_a_share_of_the_weights(fill, ceiling):
    param, slope = fill(torch.empty(32, 32)), torch.randn(32, 32)
    (found,) = step_sizes([param], lambda _: slope, 66)
    assert 0.002 < found / param.square().mean().sqrt() <= ceiling


@pytest.mark.parametrize("count", [1, 2])
def test_narrow_whitened_matrices_have_a_ceiling_unless_there_is_only_one(count):
    params, slope = [torch.randn(32, 4) for _ in range(count)], torch.randn(32, 4)
    found = step_sizes(params, lambda _: slope, 22, precondition="matrix")
    assert (found[0] < 0.05 / 0.6 * params[0].square().mean().sqrt()) == (count > 1)


@each_preconditioner
def test_tiny_random_weights_grow_to_a_usual_size(precondition):
    param, truth = torch.rand(24, 96) / 576, 0.07 * torch.randn(24, 96)
    optimizer = AutoSSTM([param], precondition=precondition)
    for _ in range(200):
        param.grad = param - truth
        optimizer.step()
    optimizer.eval()
    assert param.dist(truth) < 0.15 * truth.norm()


def test_an_outlier_moves_random_weights_by_a_twentieth_at_most():
    param = 0.2 * torch.randn(32, 32)
    optimizer, slope = AutoSSTM([param]), torch.randn(32, 32) / 300
    for _ in range(100):  # the slope raises the step size to its ceiling
        param.grad = torch.randn(32, 32) / 100 + slope
        optimizer.step()
    before, param.grad = param.clone(), torch.randn(32, 32) / 10
    optimizer.step()
    assert 0.02 < param.dist(before) / before.norm() < 0.05


@each_preconditioner
def test_the_ceiling_does_not_rise_with_the_length_of_the_run(precondition):
    param = 0.02 * torch.randn(16, 16)
    optimizer = AutoSSTM([param], precondition=precondition)
    for step in range(900):
        param.grad = torch.full_like(param.clamp_(-0.1, 0.1), (-1) ** (step // 100))
        optimizer.step()
    assert scalars(optimizer, param)["found_step"] < 0.05 * 0.1 / 0.4


@pytest.mark.parametrize("lr", [1.0, 2e-3])
@pytest.mark.parametrize("fill", [with_a_pattern, nn.init.normal_])
def test_the_bounds_are_those_of_the_reference(maker, fill, lr):
    make, shapes = maker(AutoSSTM, lr=lr), [(20, 24), (24, 3), (24,)]
    starts = [fill(torch.empty(shapes[0])), *map(torch.randn, shapes[1:])]
    params = [make.tensor(start, torch.float64) for start in starts]
    copies = [param.cpu() for param in values(params)]
    optimizer, plain = make(params), reference.AutoSSTM(copies, lr)
    for step in range(300):
        for param, copy in zip(params, copies, strict=True):
            copy.grad = torch.randn_like(copy) + (copy - 30) * (100 < step < 200)
            param.grad = copy.grad.to(param.device)
        optimizer.step()
        plain.step()
    for found, expected in zip(params, copies, strict=True):
        torch.testing.assert_close(found.cpu(), expected, rtol=1e-6, atol=1e-8)


def rates_along(optimizer, params, steps, before_step=lambda step: None):
    found = []
    for step in range(steps):
        before_step(step)
        for param in params:
            param.grad = torch.ones_like(param)
        optimizer.step()
        found.append([stats.effective_lr for stats in optimizer.tensor_stats().values()])
    return found


@pytest.mark.filterwarnings("error")
def test_each_group_s_rate_limits_its_step_size(maker):
    make = maker(AutoSSTM)
    params = [make.tensor([0.0] * 3), make.tensor([0.0] * 3)]
    optimizer = make([{"params": params[:1], "lr": 2e-5}, {"params": params[1:], "lr": 1e-3}])
    assert rates_along(optimizer, params, 40)[-1] == pytest.approx([6e-5, 3e-3], rel=0.01)


@pytest.mark.parametrize(("fill", "factor"), [(nn.init.normal_, 3), (with_a_pattern, 1.5)])
def test_a_trained_model_stays_nearer_to_its_rate(fill, factor):
    params = [fill(torch.empty(32, 32)), torch.zeros(32)]
    found = rates_along(AutoSSTM(params, 1e-5), params, 5)[-1]
    assert found == pytest.approx([factor * 1e-5] * 2, rel=0.01)


@pytest.mark.parametrize("way", ["loop", "scheduler"])
@pytest.mark.filterwarnings("error")
def test_a_rate_s_warm_up_and_decay_act(way):
    params, shares = [torch.zeros(3)], [min(step / 10, 2 - step / 30, 1) for step in range(61)]
    optimizer = AutoSSTM(params, 1.0 if way == "loop" else 1e-4)
    scheduler = None if way == "loop" else schedulers.LambdaLR(optimizer, shares.__getitem__)

    def set_rate(step):
        if scheduler is None:
            optimizer.param_groups[0]["lr"] = 1e-4 * shares[step]
        elif step:
            scheduler.step()

    found = [rates[0] for rates in rates_along(optimizer, params, 60, set_rate)]
    assert found == pytest.approx([3e-4 * share for share in shares[:60]], rel=0.01)


def test_a_planned_multiplier_is_no_rate_during_its_warm_up():
    params = [torch.zeros(3)]
    optimizer = AutoSSTM(params)
    schedulers.LinearLR(optimizer, 1e-3)
    assert rates_along(optimizer, params, 1) == [[pytest.approx(1e-6)]]


def test_a_multiplier_stays_one_late_in_its_decay_and_after_a_resume():
    params = [torch.zeros(3)]
    optimizer, resumed = AutoSSTM(params), AutoSSTM(params)
    rates_along(optimizer, params, 1)
    optimizer.param_groups[0]["lr"] = 1e-3
    resumed.load_state_dict(through_file(optimizer.state_dict()))
    assert rates_along(resumed, params, 1) == [[pytest.approx(1e-6)]]


@pytest.mark.parametrize("version", [2, 3])
def test_a_small_multiplier_in_an_older_checkpoint_stays_one(version):
    found = []
    for lr in (1.0, 1e-3):
        optimizer, params, saved = released(version, "auto-sstm")
        saved["param_groups"][0]["lr"] = lr
        optimizer.load_state_dict(saved)
        run(optimizer, params, [5])
        found.append(optimizer.stats.effective_lr)
    assert found[1] == pytest.approx(1e-3 * found[0], rel=1e-3)


def test_a_bad_pretrained_option_is_refused():
    with pytest.raises(ValueError, match="pretrained"):
        AutoSSTM([torch.ones(1)], pretrained="yes")


def test_a_scalar_travels_far():
    mean, log_scale = params = [torch.zeros((), requires_grad=True) for _ in range(2)]
    optimizer, data = AutoSSTM(params), 150 + 70 * torch.randn(200)
    for _ in range(250):
        optimizer.zero_grad()
        (((data - mean) / log_scale.exp()).square() / 2 + log_scale).mean().backward()
        optimizer.step()
    optimizer.eval()
    assert (((data - mean) / log_scale.exp()).square() / 2 + log_scale).mean() < 12  # from 13,700


@pytest.mark.slow
def test_two_players_that_step_at_once_at_adam_s_rate_do_not_run_away():
    real = (torch.randn(2000, 4) @ torch.randn(4, 32) / 2 + torch.randn(32) / 2).tanh()
    maker = perceptron(8, 64, 64, 32, activation=nn.LeakyReLU).append(nn.Tanh())
    critic = perceptron(32, 64, 64, 1, activation=nn.LeakyReLU)
    making, judging = (AutoSSTM(player.parameters(), 2e-4) for player in (maker, critic))
    for rows in torch.randint(2000, (1200, 64)):
        fake = maker(torch.randn(64, 8))
        making.zero_grad()
        softplus(-critic(fake)).mean().backward()
        judging.zero_grad()
        (softplus(-critic(real[rows])) + softplus(critic(fake.detach()))).mean().backward()
        making.step()
        judging.step()
    making.eval()
    fake = maker(torch.randn(1000, 8))
    within = torch.cdist(fake, fake).mean() + torch.cdist(real, real).mean()
    assert 2 * torch.cdist(fake, real).mean() - within < 1  # their energy distance


def test_a_burst_of_large_noise_leaves_the_average_long():
    param = torch.zeros(4, 50)
    optimizer = AutoSSTM(params := list(param))
    for step in range(400):
        for row in params:
            row.grad = (20 if step % 100 >= 90 else 1) * (row + torch.randn(50))
        optimizer.step()
    assert scalars(optimizer, params[0])["window"] > 300


@each_preconditioner
@pytest.mark.parametrize("length", [32, 1])
def test_a_network_s_biases_and_scalars_stay_near_its_step_size(precondition, length):
    params = [0.1 * torch.randn(128, 128), torch.zeros(length)]
    of_matrix, of_vector = step_sizes(
        params,
        lambda param: torch.randn_like(param) if param.dim() > 1 else torch.ones_like(param),
        100,
        precondition=precondition,
    )
    assert of_matrix < of_vector < 3 * of_matrix


@pytest.mark.parametrize("pretrained", [None, True, False])
def test_a_matrix_of_zeros_stays_near_the_network_s_step_size(pretrained):
    params = [0.1 * torch.randn(256, 256), torch.zeros(16, 4)]
    of_matrix, of_zeros = step_sizes(
        params,
        lambda param: torch.randn_like(param) if len(param) > 16 else torch.ones_like(param),
        100,
        pretrained=pretrained,
    )
    assert of_zeros < 3 * max(of_matrix, 1e-3)


def test_a_restart_looks_at_the_weights_again():
    params = [with_a_pattern(torch.empty(32, 32))]
    optimizer = AutoSSTM(params)
    run(optimizer, params, 2)
    optimizer.restart()
    assert scalars(optimizer, params[0])["init_score"] == -1


@pytest.mark.parametrize(
    ("fill", "pretrained", "is_held"),
    [(with_a_pattern, None, True), (nn.init.normal_, None, False), (nn.init.normal_, True, True)],
)
def test_clipped_sstm_moves_a_trained_model_by_a_thousandth_at_most(
    maker, fill, pretrained, is_held
):
    make = maker(ClippedSSTM, pretrained=pretrained)
    starts = [fill(torch.empty(32, 32, dtype=torch.float64)), torch.zeros(32, dtype=torch.float64)]
    params = [make.tensor(start, torch.float64) for start in starts]
    optimizer, plain = make(params), reference.ClippedSSTM(starts)
    size = starts[0].norm()
    for _ in range(20):
        before = torch.cat([optimizer.state[p].get("z", p).flatten() for p in params])
        for param, copy in zip(params, starts, strict=True):
            param.grad, copy.grad = torch.ones_like(param), torch.ones_like(copy)
        optimizer.step()
        plain.step()
    move = torch.cat([optimizer.state[param]["z"].flatten() for param in params]).dist(before)
    assert (move < 1.1e-3 * size) == is_held
    if pretrained is None:
        torch.testing.assert_close(params[0].cpu(), starts[0])
