"""What AutoSSTM promises beyond the common suite."""

from functools import partial

import numpy as np
import pytest
import torch
from torch.optim import lr_scheduler as schedulers

from clipopt import AutoSSTM, reference
from tests.support import (
    averaged_values,
    run,
    scalars,
    values,
)


@pytest.mark.parametrize("options", [{}, {"weight_decay": 0.1, "momentum": 0.9}], ids=str)
def test_it_takes_the_steps_of_the_reference(maker, options):
    """The tensors drift for ever, bounce, meet a rare class, are unscaled, are sparse, and wait."""
    make, random = maker(AutoSSTM, **options), np.random.default_rng(0)
    starts = [[0.0, 0.0], random.normal(size=1500), [-3.0], [1.0] * 6, [0.0] * 90, [1e-6, 0.0]]
    params = [make.tensor(start, torch.float64) for start in starts]
    copies = [tensor.cpu() for tensor in values(params)]
    optimizer, plain, seen = make(params), reference.AutoSSTM(copies, **options), []
    for k in range(500):
        spike, x = {60: 20.0, 90: 1e6}.get(k, 1.0), [tensor.numpy() for tensor in copies]
        grads = [
            1 + 0.5 * random.normal(size=2),
            spike * (x[1] + random.normal(size=1500) - 9 * (k > 300)) + 40 * (k % 9 == 8),
            1 / (1 + np.exp(-x[2])) - (k % 10 == 9),
            np.logspace(-3, 3, 6) * (np.logspace(-3, 1, 6) * x[3] + random.normal(size=6)),
            (x[4] - random.normal(2, 0.3, 90))
            * np.isin(range(90), random.zipf(1.3, 60 if 200 < k < 260 else 8) % 90),
            (k % 200 > 30) * (x[5] - 1 + 0.1 * random.normal(size=2) - 30 * (k > 350)),
        ]
        for each, tensors in ((optimizer, params), (plain, copies)):
            each.param_groups[0]["lr"] = min(1.0, (k + 1) / 20, 1.5 - k / 500)
            for param, grad in zip(tensors, grads, strict=True):
                param.grad = torch.tensor(grad, device=param.device)
            each.step()
        seen.append((plain.lookahead_scale, plain.window_kept))
    plain.eval()
    for found, expected in zip(averaged_values(optimizer, params), copies, strict=True):
        torch.testing.assert_close(found.cpu(), expected, rtol=1e-6, atol=1e-8)
    tracks, stats = list(plain.tracks.values()), optimizer.stats
    dense = [(1 - track.lookahead, track.y.numel()) for track in tracks if not track.is_sparse]
    momenta, sizes = zip(*dense, strict=True)
    record = scalars(optimizer)
    for name in ("target_ratio", "lookahead_scale"):
        assert float(record[name]) == pytest.approx(getattr(plain, name))
    assert stats.momentum == pytest.approx(np.average(momenta, weights=sizes))
    assert stats.clip_widening == pytest.approx(max(track.clipper.widening for track in tracks))
    assert min(tracks[1].clipper.widening, tracks[2].clipper.widening) > 1
    least_scale, least_kept = np.min(seen, axis=0)
    assert least_scale < 1, "the momentum must have risen"
    assert least_kept < 1 or options, "without decay, the average must have met new data"


def test_a_run_of_large_gradients_shortens_the_average_as_in_the_reference(maker):
    make, slope = maker(AutoSSTM), torch.randn(20, dtype=torch.float64)
    param, copy = make.tensor(slope, torch.float64), slope.clone()
    optimizer, plain = make([param]), reference.AutoSSTM([copy])
    for k in range(90):
        # The gradients bounce from step 30, which raises the momentum, and are large from step 70.
        grad = slope * (-1 if 30 <= k < 70 and k % 2 else 1) * (20 if k >= 70 else 1)
        for each, tensor in ((optimizer, param), (plain, copy)):
            tensor.grad = grad.to(tensor.device)
            each.step()
    plain.eval()
    torch.testing.assert_close(
        averaged_values(optimizer, [param])[0].cpu(), copy, rtol=1e-6, atol=1e-8
    )
    track = plain.tracks[copy]
    assert 2 / plain.lookahead_scale < track.window < 80


@pytest.mark.parametrize("steps", [1, 200])
def test_a_group_at_a_tenth_steps_a_tenth_as_far(maker, steps):
    make, moved = maker(AutoSSTM), []
    for lr in (1.0, 0.1):
        param = make.tensor([0.0] * 3, torch.float64)
        optimizer, param.grad = make([{"params": [param], "lr": lr}]), torch.ones_like(param)
        for _ in range(steps):
            optimizer.step()
        moved.append(param[0].item())
    assert moved[1] / moved[0] == pytest.approx(0.1)


@pytest.mark.parametrize(
    "schedule",
    [
        lambda optimizer: schedulers.LinearLR(optimizer, 1e-3, total_iters=10),
        lambda optimizer: schedulers.CosineAnnealingLR(optimizer, 20),
        lambda optimizer: schedulers.OneCycleLR(optimizer, 1.0, 21),
        lambda optimizer: schedulers.CyclicLR(optimizer, 1e-3, 1.0, 5),
    ],
    ids=["warm-up", "cosine", "one cycle", "cyclic"],
)
@pytest.mark.filterwarnings("error")
def test_every_scheduler_acts_and_gets_no_warning(maker, schedule):
    make = maker(AutoSSTM)
    params, plain = make.params(), make.params()
    optimizer = make(params)
    scheduler = schedule(optimizer)
    for step in range(20):
        run(optimizer, params, [step])
        scheduler.step()
    run(make(plain), plain, 20)
    assert (params[0] - plain[0]).abs().max() > 1e-3


def test_decay_is_decoupled_from_the_gradient(maker):
    make = maker(AutoSSTM, weight_decay=0.1)
    param = make.tensor([3.0, -4.0], torch.float64)
    optimizer, param.grad = make([param]), make.tensor([1e6, 0.0], torch.float64)
    optimizer.step()
    lr = optimizer.stats.effective_lr
    assert param.tolist() == pytest.approx([3 - lr * 1.3, -4 + lr * 0.4])


@pytest.mark.parametrize("factors", [(1e-4, 1e-20), (1e4, 1e20)], ids=str)
def test_the_scale_of_the_loss_changes_nothing_on_either_side_of_a_norm_of_one(maker, factors):
    make, ends = maker(AutoSSTM, weight_decay=0.01), []
    for factor in factors:
        torch.manual_seed(0)
        param = make.tensor([2.0] * 5)
        optimizer = make([param])
        for _ in range(100):
            param.grad = factor * (param + make.tensor(torch.randn(5) ** 3))
            optimizer.step()
        ends.append(param)
    torch.testing.assert_close(*ends, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("rows", "width", "batch_size", "scale", "noise"),
    [(5000, 4, 64, 1, 0.3), (2000, 8, 32, 0.3, 0.5)],
)
def test_rows_that_are_seldom_used_are_learnt_as_by_tuned_adam(
    rows, width, batch_size, scale, noise
):
    def error_after(build, steps=1000, decays=True):
        torch.manual_seed(3)
        truth, table = scale * torch.randn(rows, width), torch.zeros(rows, width)
        used = torch.multinomial(1 / torch.arange(1.0, rows + 1), steps * batch_size, True)
        optimizer = build([table])
        lr = optimizer.defaults["lr"]
        for step, batch in enumerate(used.split(batch_size)):
            residuals = (table - truth)[batch] + scale * noise * torch.randn(batch_size, width)
            table.grad = torch.zeros_like(table).index_add_(0, batch, residuals)
            optimizer.param_groups[0]["lr"] = lr * (1 - decays * step / steps)
            optimizer.step()
        return (
            ((table if decays else averaged_values(optimizer, [table])[0]) - truth)[used]
            .square()
            .mean()
        )

    tuned = min(error_after(partial(torch.optim.Adam, lr=scale * lr)) for lr in (0.05, 0.1))
    assert error_after(AutoSSTM, decays=False) < 1.1 * tuned


@pytest.mark.parametrize(
    ("group", "message"),
    [
        ({"clip": 1.0}, "clip must be left out"),
        ({"clip_mode": "global"}, "clip_mode must be left out"),
        ({"precondition": True}, "precondition must be one of 'diagonal'"),
        ({"nesterov": True}, "nesterov must be left out"),
    ],
)
def test_options_that_it_lacks_are_refused(group, message):
    with pytest.raises(ValueError, match=message):
        AutoSSTM([{"params": [torch.ones(1)], **group}])
