"""An optimizer that is given its model: which weights the model holds, and when."""

import copy
import gc
import io
import pickle
import random
import weakref
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.modules.module import _global_forward_pre_hooks
from torch.utils.checkpoint import checkpoint

from clipopt import AutoSSTM, ClippedSGD, ClippedSSTM, HolderSSTM, refresh_batch_norm
from tests.support import assert_identical, through_file

KINDS = {
    "auto": AutoSSTM,
    "matrix": partial(AutoSSTM, precondition="matrix"),
    "sstm": partial(ClippedSSTM, lr=0.05, clip=1.0),
    "holder": partial(HolderSSTM, lr=0.05, nu=1.0, clip=1.0),
    "sgd": partial(ClippedSGD, lr=0.05, momentum=0.5, average=True),
}
each_kind = pytest.mark.parametrize("kind", KINDS)
with_and_without_norm = pytest.mark.parametrize("norm", [False, True])
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class Net(nn.Module):
    def __init__(self, norm=False):
        super().__init__()
        torch.manual_seed(0)
        self.first = nn.Linear(4, 8)
        self.rest = nn.Sequential(
            nn.BatchNorm1d(8) if norm else nn.Identity(), nn.ReLU(), nn.Linear(8, 1)
        )

    def forward(self, inputs):
        return self.rest(self.first(inputs))


def batch(step):
    inputs = 2 + torch.randn(16, 4, generator=torch.Generator().manual_seed(step))
    return inputs, inputs[:, :1].sin() + 0.5 * inputs[:, 1:2].mul(50).cos()


def loss_at(model, step):
    inputs, targets = batch(step)
    return (model(inputs) - targets).square().mean()


def fit(model, optimizer, steps, between=lambda: None):
    for step in steps:
        loss = loss_at(model, step)
        between()
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()


def weights(model):
    return [param.detach().clone() for param in model.parameters()]


def expected(kind="auto", steps=20, norm=False, training=True):
    """The training and the averaged weights of a run on bare parameters."""
    model = Net(norm).train(training)
    optimizer = KINDS[kind](model.parameters())
    fit(model, optimizer, range(steps))
    refresh_batch_norm(optimizer, model, [batch(step)[0] for step in range(steps - 8, steps)])
    at_x = weights(model)
    optimizer.eval()
    assert not at_x[0].equal(model.first.weight)
    return at_x, weights(model), model.eval()


def trained(kind="auto", steps=20, norm=False):
    model = Net(norm)
    optimizer = KINDS[kind](model)
    fit(model, optimizer, range(steps))
    return model, optimizer


@each_kind
@with_and_without_norm
@pytest.mark.parametrize("grad", [False, True], ids=["no_grad", "with gradients"])
def test_validation_has_the_averaged_weights_and_leaves_the_run_alone(kind, norm, grad):
    at_x, at_y, plain = expected(kind, norm=norm)
    model, optimizer = trained(kind, 7, norm)
    for steps in (range(7, 11), range(11, 20)):
        model.eval()(batch(99)[0])
        fit(model.train(), optimizer, steps)
    assert_identical(weights(model), at_x)
    with torch.set_grad_enabled(grad):
        torch.testing.assert_close(model.eval()(batch(99)[0]), plain(batch(99)[0]))
    assert_identical(weights(model), at_y)


@with_and_without_norm
def test_fine_tuning_in_eval_mode_goes_on_from_the_training_weights(norm):
    at_x, at_y, _ = expected(norm=norm, training=False)
    model = Net(norm).eval()
    optimizer = AutoSSTM(model)
    fit(model, optimizer, range(9))
    saved = through_file((model.state_dict(), optimizer.state_dict()))
    model = Net(norm)
    optimizer = AutoSSTM(model)
    model.load_state_dict(saved[0])
    optimizer.load_state_dict(saved[1])
    fit(model.eval(), optimizer, range(9, 20))
    assert_identical(weights(model), at_x)
    with torch.no_grad():
        model(batch(0)[0])
    assert_identical(weights(model), at_y)


def test_a_loop_that_turns_to_eval_mode_is_told_by_its_zero_grad():
    model, optimizer = trained(steps=9)
    model.eval()
    optimizer.zero_grad()
    fit(model, optimizer, range(9, 20))
    assert_identical(weights(model), expected()[0])


@with_and_without_norm
@pytest.mark.parametrize("switches_back", [False, True])
def test_an_agent_may_act_between_forward_and_backward(norm, switches_back):
    model = Net(norm)
    optimizer = AutoSSTM(model)

    def act():
        with torch.no_grad():
            model.eval()(batch(99)[0])
        model.train(switches_back)

    for step in range(20):
        fit(model.train(), optimizer, [step], act)
    assert_identical(weights(model), expected(norm=norm)[0])


def test_a_backward_pass_has_the_weights_of_a_forward_pass_in_eval_mode():
    (model, _), (_, _, plain) = trained(), expected()
    inputs = batch(0)[0].requires_grad_()
    output = model.eval()(inputs).sum()
    model.train()
    assert_identical(*(torch.autograd.grad(y, inputs)[0] for y in (output, plain(inputs).sum())))


@each_kind
@with_and_without_norm
@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("order", [1, -1])
def test_a_checkpoint_has_the_averaged_weights_and_resumes(kind, norm, training, order):
    model, optimizer = trained(kind, 15, norm)
    saved = model.train(training).state_dict(), optimizer.state_dict()
    assert optimizer.in_train_mode == training
    model.train()
    saved, plain = through_file(saved), expected(kind, 15, norm)[2]
    for name, values in plain.state_dict().items():
        assert "num_batches" in name or torch.allclose(saved[0][name], values, atol=1e-6)
    other = Net(norm)
    resumed = KINDS[kind](other)
    for owner, state in [(other, saved[0]), (resumed, saved[1])][::order]:
        owner.load_state_dict(state)
    for pair in (model, optimizer), (other, resumed):
        fit(*pair, range(15, 20))
    assert_identical(weights(other), expected(kind, norm=norm)[0])
    assert_identical(other.state_dict(), model.state_dict())


def test_a_part_s_state_dict_and_tied_weights():
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4), nn.Linear(4, 1))
    model[1].weight = model[0].weight
    fit(model, AutoSSTM(model), range(9))
    saved, part = model.state_dict(), model[2].state_dict()
    assert saved["0.weight"].data_ptr() == saved["1.weight"].data_ptr()
    assert not part["weight"].equal(model[2].weight)
    assert part["weight"].equal(model.eval()[2].weight)


def test_loading_its_own_state_dict_changes_nothing():
    model, optimizer = trained(steps=9)
    model.load_state_dict(model.state_dict())
    fit(model, optimizer, range(9, 20))
    assert_identical(weights(model), expected()[0])


def saved_script(module):
    torch.jit.save(module, file := io.BytesIO())
    return torch.jit.load(io.BytesIO(file.getvalue()))


COPIES = {
    "deepcopy": copy.deepcopy,
    "pickle": lambda model: pickle.loads(pickle.dumps(model)),
    "script": lambda model: saved_script(torch.jit.script(model)),
    "trace": lambda model: saved_script(torch.jit.trace(model, batch(0)[0])),
    "export": lambda model: copy.deepcopy(torch.export.export(model, batch(0)[:1]).module()),
    "strict export": lambda model: copy.deepcopy(
        torch.export.export(model, batch(0)[:1], strict=True).module()
    ),
}


@pytest.mark.parametrize("way", COPIES)
@pytest.mark.parametrize("training", [False, True])
def test_a_copy_has_the_averaged_weights_and_nothing_of_clipopt(way, training):
    model, optimizer = trained(steps=15, norm=not training)
    twin, plain = COPIES[way](model.train(training)), expected(steps=15, norm=not training)[2]
    fit(model if training else model.train(), optimizer, range(15, 20))
    assert_identical(weights(model), expected(norm=not training)[0])
    torch.testing.assert_close(twin(batch(0)[0]), plain(batch(0)[0]))
    if isinstance(twin, Net):
        assert b"clipopt" not in pickle.dumps(twin)
        assert attributes(twin) == attributes(Net(not training))


def attributes(model):
    return [
        {key: len(value) if "hooks" in key else 0 for key, value in vars(module).items()}
        for module in model.modules()
    ]


@pytest.mark.parametrize("way", ["deepcopy", "pickle"])
def test_a_pair_that_is_copied_together_goes_on_linked(way):
    model, optimizer = COPIES[way](trained(steps=9))
    fit(model, optimizer, range(9, 20))
    assert_identical(weights(model.eval()), expected()[1])


@pytest.mark.parametrize("steps_since", [1, 3, 20])
def test_weights_that_are_loaded_in_train_mode_are_shown_however_near_they_are(steps_since):
    model, optimizer = trained(steps=100, norm=True)
    best = model.state_dict()
    fit(model, optimizer, range(steps_since))
    model.load_state_dict(best)
    for name, values in model.eval().state_dict().items():
        assert values.equal(best[name])


def test_a_pass_without_gradients_in_train_mode_does_not_cost_the_averaged_weights():
    model, _ = trained(norm=True)
    torch.optim.swa_utils.update_bn([batch(0)[0]], model.eval())
    assert_identical(weights(model), expected(norm=True)[1])


def test_a_group_that_is_added_later_is_saved_averaged():
    model = Net()
    optimizer = AutoSSTM(model.rest.parameters(), model=model)
    optimizer.add_param_group({"params": model.first.parameters()})
    fit(model, optimizer, range(20))
    assert model.first.state_dict()["weight"].equal(optimizer.state[model.first.weight]["y"])


def test_layers_may_be_replaced_before_the_first_step():
    model = Net(norm=True)
    optimizer = AutoSSTM(model)
    fit(nn.SyncBatchNorm.convert_sync_batchnorm(model), optimizer, range(20))
    torch.testing.assert_close(model.eval()(batch(0)[0]), expected(norm=True)[2](batch(0)[0]))


def test_a_partial_load_may_leave_a_lazy_layer_unbuilt():
    model = nn.Sequential(nn.Linear(4, 1), nn.LazyBatchNorm1d())
    optimizer = AutoSSTM(model)
    model.load_state_dict({"0.bias": torch.ones(1)}, strict=False)
    fit(model, optimizer, range(3))
    assert optimizer.stats.steps == 3


@pytest.mark.parametrize("was_linked", [False, True])
def test_bare_parameters_repeat_a_batch_with_its_keywords(was_linked):
    class Shifted(Net):
        def forward(self, inputs, shift=0.0):
            return super().forward(inputs + shift)

    model = Shifted(norm=True)
    optimizer = AutoSSTM(model if was_linked else model.parameters())
    optimizer.unlink()
    fit(partial(model, shift=100.0), optimizer, range(20))
    optimizer.eval()
    assert model.first.weight.equal(optimizer.state[model.first.weight]["y"])
    means = model.first(batch(0)[0] + 100).mean(0)
    torch.testing.assert_close(model.rest[0].running_mean, means, rtol=0, atol=1)


def test_unlink_leaves_nothing_on_the_model():
    model, optimizer = trained(norm=True)
    optimizer.unlink()
    assert attributes(model) == attributes(Net(norm=True))
    model.eval()
    assert optimizer.in_train_mode
    alive = weakref.ref(optimizer)
    del optimizer
    gc.collect()
    assert alive() is None


def test_the_result_outlives_the_name_of_the_optimizer_and_the_next_one_begins_from_it():
    model = trained()[0]
    gc.collect()
    AutoSSTM(model)
    assert_identical(weights(model), expected()[1])


def test_groups_take_the_model_beside_them_and_its_names():
    model = Net()
    groups = [{"params": model.first.parameters()}, {"params": model.rest.parameters()}]
    optimizer = AutoSSTM(groups, model=model)
    fit(model, optimizer, range(20))
    assert list(optimizer.tensor_stats()) == [name for name, _ in model.named_parameters()]
    assert_identical(weights(model.eval()), expected()[1])
    with pytest.raises(ValueError, match="holds none"):
        AutoSSTM(model.parameters(), model=Net())
    with pytest.raises(ValueError, match=r"torch\.nn\.Module"):
        AutoSSTM(model.parameters(), model="net")


def test_inside_evaluating_the_model_switches_nothing():
    model, optimizer = trained()
    with optimizer.evaluating():
        loss_at(model.train(), 0).backward()
        assert_identical(weights(model), expected()[1])
        with pytest.raises(RuntimeError, match="eval mode"):
            optimizer.step()


def test_autocast_does_not_keep_the_other_weights():
    (model, _), (_, _, plain) = trained(), expected()
    with torch.autocast("cpu"):
        model(batch(0)[0])
        assert_identical(model.eval()(batch(0)[0]), plain(batch(0)[0]))


class Restless(Net):
    def __init__(self):
        super().__init__(norm=True)
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, inputs):
        self.calls += 1
        noise = 1e-3 * (torch.randn(()) + random.random())
        return checkpoint(self.rest, self.first(inputs + noise), use_reentrant=False)


def test_refreshing_changes_no_random_stream_and_no_other_buffer():
    ends = []
    for validates in (False, True):
        model = Restless()
        optimizer = AutoSSTM(model)
        random.seed(0)
        for step in range(12):
            fit(model, optimizer, [step])
            model.train(not validates).train()
        ends.append([*weights(model), *model.buffers()])
    assert_identical(*ends)


def test_a_refresh_repeats_each_batch_once():
    model, optimizer = trained(norm=True)
    calls = []
    model.eval().train().first.register_forward_hook(lambda *_: calls.append(1))
    fit(model, optimizer, [20])
    model.eval().train().eval()
    assert len(calls) == 2


def test_statistics_follow_a_model_that_was_cast():
    (model, _), (_, _, plain) = trained(norm=True), expected(norm=True)
    found = model.double().eval()(batch(0)[0].double())
    torch.testing.assert_close(found.float(), plain(batch(0)[0]))


def test_layers_that_are_called_in_turn_keep_the_weights_that_their_statistics_belong_to():
    model = Net(norm=True)
    fit(model.forward, AutoSSTM(model), range(20))
    with pytest.warns(RuntimeWarning, match="shows its training weights"):
        model.eval()
    assert_identical(weights(model), expected(norm=True)[0])


def test_bare_parameters_get_their_statistics_and_leave_nothing_on_the_model():
    gc.collect()
    hooks, model = len(_global_forward_pre_hooks), Net(norm=True)
    optimizer, (_, at_y, plain) = AutoSSTM(model.parameters()), expected(norm=True)
    fit(model, optimizer, range(20))
    assert len(_global_forward_pre_hooks) <= hooks
    assert attributes(model) == attributes(Net(norm=True))
    torch.optim.swa_utils.update_bn([batch(step)[0] for step in (0, 7, 14)], plain)
    optimizer.eval()
    assert_identical(weights(model), at_y)
    torch.testing.assert_close(model.eval()(batch(0)[0]), plain(batch(0)[0]))


def test_with_no_batch_to_repeat_bare_parameters_show_the_weights_of_their_statistics():
    model = Net(norm=True)
    optimizer, (at_x, at_y, _) = AutoSSTM(model.parameters()), expected(norm=True)
    fit(model.forward, optimizer, range(20))
    other = copy.deepcopy(model)
    resumed = AutoSSTM(other.parameters())
    resumed.load_state_dict(through_file(optimizer.state_dict()))
    for each, of in (optimizer, model), (resumed, other):
        with each.evaluating():
            assert_identical(weights(of), at_x)
            refresh_batch_norm(each, of, [batch(0)[0]])
            assert_identical(weights(of), at_y)
        assert_identical(weights(of), at_x)


@pytest.mark.parametrize("norm", [False, True])
@pytest.mark.parametrize("linked", ["inner", "wrapper", "bare"])
def test_a_compiled_model_is_compiled_once_for_each_mode(norm, linked):
    torch.compiler.reset()
    graphs, model = [], nn.Sequential(*Net(norm).children())
    compiled = torch.compile(model, backend=lambda g, _: graphs.append(g) or g, fullgraph=True)
    optimizer = AutoSSTM({"inner": model, "wrapper": compiled, "bare": model.parameters()}[linked])
    at_x, at_y, plain = expected(norm=norm)
    for steps in (range(4), range(4, 11), range(11, 20)):
        fit(compiled.train(), optimizer, steps)
        compiled.state_dict()
        with torch.no_grad():
            found = compiled.eval()(batch(0)[0])
    assert len(graphs) <= 3
    assert_identical(weights(model), at_x if linked == "bare" else at_y)
    if linked != "bare":
        torch.testing.assert_close(found, plain(batch(0)[0]))


@pytest.mark.parametrize(
    "build", [AutoSSTM, ClippedSSTM, partial(ClippedSGD, lr=0.1, average=True)]
)
def test_feeding_the_averaged_weights_back_does_not_stall_the_run(build):
    param, target = torch.zeros(50), torch.randn(50)
    optimizer = build([param])
    for _ in range(80):
        for _ in range(5):
            param.grad = param - target + 0.1 * torch.randn(50)
            optimizer.step()
        with optimizer.evaluating():
            sent = param.clone()
        param.data.copy_(sent)
    assert (param - target).square().mean() < 0.01


def onto_simplex(point):
    ranked = point.sort(descending=True).values
    shifts = (ranked.cumsum(0) - 1) / torch.arange(1, len(point) + 1)
    return (point - shifts.max()).clamp(min=0)


@each_kind
def test_the_average_stays_on_a_simplex(kind):
    param, target = torch.full((12,), 1 / 12, dtype=torch.float64), 0.3 * torch.randn(12)
    optimizer = KINDS[kind]([param])
    for _ in range(150):
        param.grad = param - target + 0.5 * torch.randn(12)
        optimizer.step()
        param.copy_(onto_simplex(param))
        with optimizer.evaluating():
            assert param.sum().item() == pytest.approx(1, abs=1e-6)
            assert param.min() > -1e-9
