"""The automatic threshold's test for bias, and the sketch that it is taken on."""

import numpy as np
import pytest
import torch

from clipopt import AutoSSTM, ClippedSGD, GradientClipper
from clipopt._methods import clipping
from tests.support import Maker, assert_close, assert_identical, run, scalars, through_file


def clipped_sgd(params, **options):
    return GradientClipper(torch.optim.SGD(params, 0.02), **options)


MAKERS = {
    "AutoSSTM": AutoSSTM,
    "sgd": lambda params: ClippedSGD(params, 0.02),
    "sgd-tensor": lambda params: ClippedSGD(params, 0.02, clip_mode="tensor"),
    "clipper": clipped_sgd,
    "clipper-tensor": lambda params: clipped_sgd(params, clip_mode="tensor"),
}


def fitted_over_true(build, means, link, start, scale):
    score, late = torch.tensor([start]), []
    optimizer = build([score])
    for step, mean in enumerate(means):
        score.grad = scale * (link(score) - mean)
        optimizer.step()
        late += [link(score).item()] * (step > len(means) / 2)
    return np.mean(late) / means.mean().item()


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("kind", ["rare", "skewed"])
@pytest.mark.slow
def test_a_rare_class_and_a_skewed_mean_are_fitted(name, kind):
    if kind == "rare":
        case = (torch.rand(10_000, 16) < 0.01).float().mean(1), torch.sigmoid, -3.0, 10.0
    else:
        case = (2 * torch.randn(10_000, 16)).exp().mean(1), torch.exp, 0.0, 0.02
    assert fitted_over_true(MAKERS[name], *case) == pytest.approx(
        1, abs=0.1 if kind == "rare" else 0.05
    )


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("kind", ["symmetric noise", "one corrupt row"])
@pytest.mark.slow
def test_noise_and_corruption_do_not_widen_the_threshold(name, kind):
    param = torch.zeros(20)
    optimizer = MAKERS[name]([param])
    for step in range(1500):
        outlier = 30 * torch.randn(20) if kind == "symmetric noise" else 1e5
        param.grad = param + torch.randn(20) + outlier * (step % 20 == 19)
        optimizer.step()
    assert optimizer.stats.clipped_steps > 70
    assert optimizer.stats.clip_widening == 1


@pytest.mark.parametrize("name", MAKERS)
def test_a_widened_threshold_is_saved_and_narrows_again(name):
    params, copies = [torch.zeros(1)], [torch.zeros(1)]
    optimizer, resumed = MAKERS[name](params), MAKERS[name](copies)

    def feed(each, tensors, sizes):
        for size in sizes:
            tensors[0].grad = torch.tensor([size])
            each.step()

    feed(optimizer, params, ([1.0, -1.0] * 4 + [20.0]) * 15)
    resumed.load_state_dict(through_file(optimizer.state_dict()))
    copies[0].copy_(params[0])
    widened = resumed.stats.clip_widening
    for each, tensors in ((optimizer, params), (resumed, copies)):
        feed(each, tensors, [20.0] + [1.0, -1.0] * 100)
    assert_identical([copies, resumed.stats], [params, optimizer.stats])
    assert 1 < resumed.stats.clip_widening < 0.97 * widened


def test_the_threshold_widens_at_most_32_times():
    param = torch.zeros(1)
    optimizer, widest = ClippedSGD([param]), 1.0
    for step in range(6000):
        # Each large gradient is just past the threshold, and too rare to raise the typical norm.
        large = 1.5 * optimizer.stats.clip_level if step % 60 == 59 else (-1.0) ** step
        param.grad = torch.tensor([large])
        optimizer.step()
        widest = max(widest, optimizer.stats.clip_widening)
    assert widest == 32


@pytest.mark.parametrize("build", [ClippedSGD, clipped_sgd])
@pytest.mark.parametrize("clip", ["auto", 1.0])
def test_debias_is_accepted_and_changes_nothing(build, clip):
    ends = []
    for debias in (False, True):
        params = [torch.ones(3)]
        run(optimizer := build(params, clip=clip, debias=debias), params, 5)
        ends.append([params, optimizer.state_dict()])
    assert_identical(*ends)


@pytest.mark.parametrize("length", [1, 511, 513, 70_001, 200_000])
def test_both_backends_take_the_same_sketch(length):
    sketches = []
    for backend in ("auto", "torch"):
        torch.manual_seed(0)
        params = [torch.zeros(length), torch.zeros(5)]
        optimizer = ClippedSGD(params, backend=backend)
        for size in (0.01, 0.01, 1.0):
            for param in params:
                param.grad = size * torch.randn_like(param)
            optimizer.step()
        record = scalars(optimizer)
        sketches.append(torch.tensor([record[f"cut_{i}"] for i in range(4)]))
    assert sketches[0].all()
    assert_close(*sketches)


def test_the_layout_of_a_tensor_does_not_change_its_sketch(any_place):
    make, sketches = Maker(ClippedSGD).on(*any_place), []
    for layout in (torch.contiguous_format, torch.channels_last):
        torch.manual_seed(0)
        params = [make.tensor(torch.zeros(n, 10, 11, 12)) for n in (9, 1, 2)]
        params = [param.contiguous(memory_format=layout) for param in params]
        optimizer = make(params)
        for size in (0.01, 0.01, 1.0):
            for param in params:
                param.grad = make.tensor(size * torch.randn(param.shape))
            optimizer.step()
        record = scalars(optimizer)
        sketches.append(torch.tensor([record[f"cut_{lane}"] for lane in range(4)]))
    assert sketches[0].all()
    assert_close(*sketches)


@pytest.mark.parametrize("dim", [0, 1])
def test_shards_hold_between_them_the_samples_of_the_whole_tensor(dim):
    whole, found = torch.arange(30 * 50).view(30, 50), {}
    for kept in range(17), range(17, whole.shape[dim]):
        ranges = (kept, range(50)) if dim == 0 else (range(30), kept)
        shard = whole.narrow(dim, kept.start, len(kept)).flatten().tolist()
        offsets = enumerate(clipping.sample_offsets(whole.shape, ranges, (0, 1)))
        found |= {
            sample: shard[offset] for sample, offset in offsets if offset != clipping.NO_SAMPLE
        }
    assert found == dict(enumerate(range(0, 1500, 3)))
