import copy
import gc
import math
import weakref
from unittest.mock import Mock, patch

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import clipopt
from clipopt.integrations import _charts
from clipopt.integrations.tensorboard import TensorBoardMonitor
from tests.optim.backends.test_device import Recorder

pytestmark = pytest.mark.filterwarnings("ignore:clipopt skipped a step")


def read_events(folder):
    return EventAccumulator(str(folder), {"scalars": 0, "histograms": 0, "tensors": 0}).Reload()


def scalars(folder, name):
    return {event.step: event.value for event in read_events(folder).Scalars(f"clipopt/{name}")}


def feed(optimizer, norms):
    param = optimizer.param_groups[0]["params"][0]
    for norm in norms:
        param.grad = torch.full_like(param, norm)
        optimizer.step()


@pytest.fixture(params=["optimizer", "clipper"])
def new_optimizer(request, place):
    def build():
        params, options = [torch.zeros(1, device=place[0])], {"clip": 2.0, "backend": place[1]}
        if request.param == "clipper":
            return clipopt.GradientClipper(torch.optim.Adam(params, 0.25), **options)
        return clipopt.ClippedSGD(params, 0.25, **options)

    return build


def test_one_spike_between_writes_shows_and_closing_loses_nothing(new_optimizer, tmp_path):
    optimizer = new_optimizer()
    clipopt.BatchSizeScheduler(optimizer, lambda step: 100 + step)
    with SummaryWriter(tmp_path) as writer:
        TensorBoardMonitor(optimizer, writer, interval=4)
        feed(optimizer, [1, 512, 1, 1, 1, math.nan, 1, 1, 8])
    assert scalars(tmp_path, "grad_norm") == {4: 1, 8: 1, 9: 8}
    assert scalars(tmp_path, "grad_norm_max") == {4: 512, 8: 1, 9: 8}
    assert scalars(tmp_path, "clip_level") == {4: 2, 8: 2, 9: 2}
    assert scalars(tmp_path, "clipped_share") == {4: 0.25, 8: 0, 9: 1}
    assert scalars(tmp_path, "skipped_steps") == {4: 0, 8: 1, 9: 1}
    assert scalars(tmp_path, "batch_size") == {4: 104, 8: 107, 9: 108}
    assert set(scalars(tmp_path, "lr").values()) == {0.25}
    events = read_events(tmp_path)
    assert [
        event.histogram_value.num for event in events.Histograms("clipopt/log10_grad_norm")
    ] == [
        4,
        3,
        1,
    ]
    layout = events.Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0]
    assert b"clipopt/grad_norm_max" in layout
    assert b"clipopt/clip_level" in layout


def test_the_step_axis_goes_on_after_a_resume(new_optimizer, tmp_path):
    saved = new_optimizer().state_dict()
    for _ in range(2):
        optimizer = new_optimizer()
        with SummaryWriter(tmp_path) as writer:
            TensorBoardMonitor(optimizer, writer, interval=2)
            optimizer.load_state_dict(saved)
            feed(optimizer, [1, 1, 1])
        saved = optimizer.state_dict()
    # Two event files of the same second are read in either order.
    events = read_events(tmp_path).Scalars("clipopt/grad_norm")
    assert sorted(event.step for event in events) == [2, 3, 5, 6]


def test_removing_writes_the_rest_and_then_nothing(new_optimizer, tmp_path):
    optimizer = new_optimizer()
    with SummaryWriter(tmp_path) as writer:
        with TensorBoardMonitor(optimizer, writer):
            feed(optimizer, [1, 1])
        feed(optimizer, [1] * 60)
        assert writer.close.__self__ is writer
    assert list(scalars(tmp_path, "grad_norm")) == [2]


def test_stages_are_logged_and_uncounted_steps_are_not(tmp_path):
    optimizer = clipopt.RestartedClippedSSTM([torch.zeros(1)], restart_every=2)
    with SummaryWriter(tmp_path) as writer:
        TensorBoardMonitor(optimizer, writer, interval=1, batch_size=7)
        feed(optimizer, [1, 1, 1])
        optimizer.param_groups[0]["lr"] = 0.0
        feed(optimizer, [1])
    assert [
        (event.step, event.value) for event in read_events(tmp_path).Scalars("clipopt/stage")
    ] == [
        (1, 0),
        (2, 1),
        (3, 1),
    ]
    assert set(scalars(tmp_path, "batch_size").values()) == {7}


def test_the_effective_rate_the_momentum_and_the_widening_are_logged(maker, tmp_path):
    make = maker(clipopt.AutoSSTM)
    optimizer = make([make.tensor([0.0])])
    with SummaryWriter(tmp_path) as writer:
        TensorBoardMonitor(optimizer, writer, interval=150)
        feed(optimizer, ([0.1, -0.1] * 4 + [0.1, 2.0]) * 15)
    stats = optimizer.stats
    assert scalars(tmp_path, "effective_lr") == {150: pytest.approx(stats.effective_lr)}
    assert scalars(tmp_path, "clip_widening") == {150: pytest.approx(stats.clip_widening)}
    assert scalars(tmp_path, "momentum") == {150: pytest.approx(stats.momentum)}
    assert stats.clip_widening > 1


def test_the_tail_index_of_pareto_norms_is_found(tmp_path):
    optimizer = clipopt.ClippedSGD([torch.zeros(1)])
    with SummaryWriter(tmp_path) as writer:
        TensorBoardMonitor(optimizer, writer, interval=1000)
        feed(optimizer, torch.distributions.Pareto(1, 1.5).sample((2000,)).tolist())
    assert scalars(tmp_path, "tail_index")[2000] == pytest.approx(1.5, abs=0.4)


def spikes_in(folder):
    events = read_events(folder)
    tag = "clipopt/spike/text_summary"
    found = events.Tensors(tag) if tag in events.Tags()["tensors"] else []
    return {event.step: event.tensor_proto.string_val[0].decode().splitlines() for event in found}


WITH_MODEL = {
    "global": clipopt.ClippedSGD,
    "own thresholds": clipopt.AutoSSTM,
    "clipper": lambda params, **options: clipopt.GradientClipper(
        torch.optim.SGD(params), **options
    ),
    "clipper of tensors": lambda params, **options: clipopt.GradientClipper(
        torch.optim.SGD(params), clip_mode="tensor", **options
    ),
}


def feed_tensors(model, optimizer, rows, monitor=None):
    for index, sizes in enumerate(rows):
        for param, size in zip(model.parameters(), sizes, strict=True):
            param.grad = torch.full_like(param, size)
        if monitor is not None:
            monitor.label(f"batch {index}")
        optimizer.step()


@pytest.mark.parametrize("kind", WITH_MODEL)
def test_spikes_name_the_batch_and_the_tensor_that_is_most_unusual(place, kind, tmp_path):
    names = ["always_large", "<b>wild_one_</b>"]
    model = nn.ParameterDict([(name, torch.zeros(1, device=place[0])) for name in names])
    optimizer = WITH_MODEL[kind](model.parameters(), backend=place[1])
    rows = [(100.0, 1.0)] * 60
    rows[10], rows[30], rows[55] = (900.0, 300.0), (100.0, 50.0), (1.0, math.nan)
    with SummaryWriter(tmp_path) as writer:
        feed_tensors(model, optimizer, rows, TensorBoardMonitor(optimizer, writer, model=model))
    spikes = spikes_in(tmp_path)
    assert list(spikes) == [11, 31, 56]
    assert [lines[2] for lines in spikes.values()] == [
        f"    label: batch {i}" for i in (10, 30, 55)
    ]
    assert spikes[11][0].startswith("The gradient's norm was 949, which is 9.49 times the usual.")
    counts = [lines[0].rpartition(": ")[2] for lines in spikes.values()]
    assert counts == ["2 of 2.", "1 of 2.", "1 of 2."]
    assert [line.split() for line in spikes[11][4:]] == [
        ["300", "300", names[1]],
        ["9", "900", names[0]],
    ]
    assert [lines[4].split()[-1] for lines in spikes.values()] == [names[1]] * 3


def test_a_skipped_step_is_traced_where_the_host_cannot_see_the_skip(monkeypatch, tmp_path):
    monkeypatch.setattr("clipopt._engine.stats.can_read", lambda value: False)
    model = nn.ParameterList([torch.zeros(1), torch.zeros(1)])
    optimizer = WITH_MODEL["clipper of tensors"](model.parameters(), backend="torch")
    with SummaryWriter(tmp_path) as writer:
        TensorBoardMonitor(optimizer, writer, model=model)
        feed_tensors(model, optimizer, [*[(1, 1)] * 5, (64, 1), (1, math.inf), (math.nan, 1)])
    assert [lines[3].split() for lines in spikes_in(tmp_path).values()] == [
        ["64", "64", "0"],
        ["inf", "inf", "1"],
        ["inf", "nan", "0"],
    ]


def test_an_ordinary_run_has_no_spike_and_a_threshold_above_its_norm(tmp_path):
    model = nn.Sequential(
        nn.Linear(10, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 1)
    )
    optimizer = clipopt.AutoSSTM(model.parameters())
    with SummaryWriter(tmp_path) as writer:
        TensorBoardMonitor(optimizer, writer, model=model, interval=300)
        for inputs in torch.randn(300, 32, 10):
            optimizer.zero_grad()
            nn.functional.mse_loss(model(inputs), inputs.sum(1, keepdim=True).sin()).backward()
            optimizer.step()
    tensors = optimizer.tensor_stats().values()
    level, share = (scalars(tmp_path, name)[300] for name in ("clip_level", "clipped_share"))
    assert level == pytest.approx(math.hypot(*(tensor.clip_level for tensor in tensors)))
    assert share == pytest.approx(sum(tensor.clipped_share for tensor in tensors) / 6)
    assert level > scalars(tmp_path, "grad_norm")[300]
    assert not spikes_in(tmp_path)
    assert [image.step for image in read_events(tmp_path).Images("clipopt/layers")] == [300]


def test_a_lasting_rise_is_reported_only_as_it_begins(tmp_path):
    optimizer = clipopt.ClippedSGD([torch.zeros(1)])
    with SummaryWriter(tmp_path) as writer:
        TensorBoardMonitor(optimizer, writer, interval=10)
        feed(optimizer, [1] * 100 + [30] * 100)
    assert list(spikes_in(tmp_path)) == [101, 102, 103]


def test_the_clipped_share_is_the_mean_over_tensors_in_each_interval(place, tmp_path):
    model = nn.ParameterList([torch.zeros(1, device=place[0]) for _ in range(4)])
    optimizer = clipopt.ClippedSGD(model.parameters(), clip=2, clip_mode="tensor", backend=place[1])
    feed_tensors(model, optimizer, [(9, 9, 9, 9)])
    with SummaryWriter(tmp_path) as writer:
        TensorBoardMonitor(optimizer, writer, interval=2)
        feed_tensors(model, optimizer, [(9, 1, 1, 1), (1, 1, 1, 1), (9, 9, 1, 1), (9, 9, 1, 1)])
    assert scalars(tmp_path, "clipped_share") == {3: 1 / 8, 5: 1 / 2}
    assert scalars(tmp_path, "clip_level") == {3: 4, 5: 4}


def test_the_heat_map_has_a_row_for_each_layer_and_keeps_a_spike_in_a_long_run(tmp_path):
    model = nn.Sequential(nn.Linear(1, 1), nn.Linear(1, 1))
    optimizer, rows = clipopt.AutoSSTM(model.named_parameters()), [(1, 1, 1, 1)] * 450
    rows[100] = 1, 1, 1, 70
    writer = Mock(wraps=SummaryWriter(tmp_path))
    with (
        TensorBoardMonitor(optimizer, writer, interval=1),
        patch.object(_charts, "FIRST_DRAWING", 999),
    ):
        feed_tensors(model, optimizer, rows)
    ((_, figure, step),) = [call.args for call in writer.add_figure.call_args_list]
    peaks = figure.axes[0].collections[0].get_array()
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == ["0", "1"]
    assert (step, peaks.max(1).tolist()) == (450, [1, 70])
    assert peaks.shape[1] < 200


def test_the_heat_map_is_drawn_during_a_run_and_goes_back_with_a_checkpoint(tmp_path):
    model, writer = nn.Linear(1, 1), Mock(wraps=SummaryWriter(tmp_path))
    optimizer = clipopt.AutoSSTM(model.named_parameters())
    with TensorBoardMonitor(optimizer, writer, interval=1):
        feed_tensors(model, optimizer, [(1, 1)] * 4)
        saved = copy.deepcopy(optimizer.state_dict())
        feed_tensors(model, optimizer, [(1, 1)] * 7)
        optimizer.load_state_dict(saved)
        feed_tensors(model, optimizer, [(1, 1)] * 2)
    drawn = [call.args[1:] for call in writer.add_figure.call_args_list]
    shapes = [(step, figure.axes[0].collections[0].get_array().shape) for figure, step in drawn]
    assert shapes == [(10, (2, 10)), (6, (2, 6))]


def test_a_tensor_label_is_kept_as_it_was_and_cannot_leave_its_block(tmp_path):
    optimizer, rows = clipopt.ClippedSGD([torch.zeros(1)]), torch.tensor([4, 2])
    with SummaryWriter(tmp_path) as writer:
        monitor = TensorBoardMonitor(optimizer, writer)
        monitor.label(rows)
        monitor.label("two\n# lines")
        rows += 1
        feed(optimizer, [math.nan])
    assert spikes_in(tmp_path)[1][2:] == ["    label: [4, 2]", "    label: two # lines"]


@pytest.mark.parametrize("kind", [clipopt.ClippedSSTM, clipopt.AutoSSTM])
def test_between_writes_nothing_leaves_the_device(kind, tmp_path):
    model = nn.Linear(2, 2, device="meta")
    optimizer = kind(model.parameters())
    monitor = TensorBoardMonitor(optimizer, SummaryWriter(tmp_path), model=model)
    feed(optimizer, [1])  # this sends the first scalars to the device
    with Recorder() as recorder:
        feed(optimizer, [1] * 3)
    monitor._recorder.pending.clear()  # meta tensors have no values to write
    monitor.remove()
    assert {device for device, _ in recorder.kinds} == {"meta"}


@pytest.mark.parametrize("norms", [[2.0, 2.0 + 4e-16], [1e300, 1e-300], [5.0], [0.0]], ids=str)
@pytest.mark.filterwarnings("error")
def test_any_norms_can_be_logged(tmp_path, norms):
    optimizer = clipopt.ClippedSGD([torch.zeros(1, dtype=torch.float64)])
    with SummaryWriter(tmp_path) as writer:
        TensorBoardMonitor(optimizer, writer, interval=4)
        feed(optimizer, norms * 4)
    events = read_events(tmp_path)
    logged = events.Histograms("clipopt/log10_grad_norm") if norms[0] else []
    assert sum(event.histogram_value.num for event in logged) == 4 * sum(map(bool, norms))
    assert len(events.Scalars("clipopt/clipped_share")) == len(norms)


def test_a_writer_that_fails_warns_once_and_training_goes_on(new_optimizer, tmp_path):
    def full_disk(*_):
        raise OSError("no space left")

    optimizer = new_optimizer()
    with SummaryWriter(tmp_path) as writer:
        TensorBoardMonitor(optimizer, writer, interval=2)
        writer.add_scalar = full_disk
        with pytest.warns(RuntimeWarning, match="no space left") as caught:
            feed(optimizer, [1] * 6)
        del writer.add_scalar
        feed(optimizer, [1] * 2)
    assert (len(caught), optimizer.stats.steps) == (1, 8)
    assert list(scalars(tmp_path, "grad_norm")) == [8]


def test_an_optimizer_that_does_not_clip_is_refused():
    with pytest.raises(TypeError, match="GradientClipper"):
        TensorBoardMonitor(torch.optim.Adam([torch.zeros(1)]), None)


def test_layers_are_refused_where_a_clipper_has_clamped_their_gradients():
    model = nn.Linear(1, 1)
    clipper = clipopt.GradientClipper(torch.optim.Adam(model.parameters()), clip_mode="value")
    with pytest.raises(ValueError, match='model= cannot be used with clip_mode="value"'):
        TensorBoardMonitor(clipper, Mock(), model=model)


def test_a_closed_writer_keeps_no_optimizer_alive(new_optimizer, tmp_path):
    new_optimizer()  # torch's first optimizer makes imports, which keep some frames
    with SummaryWriter(tmp_path) as writer:
        optimizer = new_optimizer()
        for prefix in ("one", "two"):
            TensorBoardMonitor(optimizer, writer, prefix=prefix)
        feed(optimizer, [1.0])
    alive = weakref.ref(optimizer)
    del optimizer
    gc.collect()
    assert alive() is None


def test_steps_after_a_close_are_written_at_the_next(new_optimizer, tmp_path):
    optimizer, writer = new_optimizer(), SummaryWriter(tmp_path)
    TensorBoardMonitor(optimizer, writer)
    writer.close()
    feed(optimizer, [1.0, 7.0])
    writer.close()
    assert scalars(tmp_path, "grad_norm_max") == {2: 7.0}
