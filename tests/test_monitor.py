import math

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import clipopt
from clipopt.integrations.tensorboard import TensorBoardMonitor
from tests.optim.test_device import Recorder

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
    assert [it.histogram_value.num for it in events.Histograms("clipopt/log10_grad_norm")] == [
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
    assert [(it.step, it.value) for it in read_events(tmp_path).Scalars("clipopt/stage")] == [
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


def test_a_spike_is_traced_to_its_tensor(place, tmp_path):
    names = ["calm", "<b>wild_one_</b>"]
    model = nn.ParameterDict({name: torch.zeros(3, device=place[0]) for name in names})
    optimizer = clipopt.ClippedSGD(model.parameters(), backend=place[1])
    with SummaryWriter(tmp_path) as writer:
        TensorBoardMonitor(optimizer, writer, model=model)
        for sizes in [(1, 1), (1, 1), (9, 1), (1, 1000), (50, 1)]:
            for name, size in zip(names, sizes, strict=True):
                model[name].grad = torch.full_like(model[name], size)
            optimizer.step()
    (event,) = read_events(tmp_path).Tensors("clipopt/spike/text_summary")
    assert event.step == 4
    assert (
        event.tensor_proto.string_val[0].decode().splitlines()[2] == "        100.0%  " + names[1]
    )


def test_between_writes_nothing_leaves_the_device(tmp_path):
    model = nn.Linear(2, 2, device="meta")
    optimizer = clipopt.ClippedSSTM(model.parameters())
    monitor = TensorBoardMonitor(optimizer, SummaryWriter(tmp_path), model=model)
    with Recorder() as recorder:
        feed(optimizer, [1] * 3)
    monitor._pending.clear()  # meta tensors have no values to write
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
    assert sum(it.histogram_value.num for it in logged) == 4 * sum(map(bool, norms))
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
