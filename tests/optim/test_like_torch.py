"""What torch's test_optim.py asks of its own optimizers, over the inputs that it asks it with."""

import copy
import inspect
from dataclasses import replace
from unittest import mock

import hypothesis
import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler as schedulers

from clipopt import AutoSSTM, ClippedSGD, ClippedSSTM, RestartedClippedSGD, RestartedClippedSSTM
from tests.support import Maker, assert_close, assert_identical, averaged_values, snapshot, values

pytest.importorskip("expecttest", reason="torch's test inputs need it")
# Importing it would freeze torch's global flags and load its own Hypothesis profile, for all tests.
with mock.patch("torch.backends.disable_global_flags"):
    from torch.testing._internal import common_optimizers
hypothesis.settings.load_profile("seeded")

pytestmark = pytest.mark.filterwarnings(
    "ignore:a learning rate was lowered", "ignore:every learning"
)

CLASSES = {
    AutoSSTM: {},
    ClippedSGD: {},
    RestartedClippedSGD: {"restart_every": 5},
    ClippedSSTM: {},
    RestartedClippedSSTM: {"restart_every": 5},
}


def torch_inputs(cls, extra):
    """Each of the inputs for torch's SGD, less the options that this class lacks."""
    for given in common_optimizers.optim_inputs_func_sgd("cpu"):
        known = inspect.signature(cls).parameters
        options = {name: value for name, value in given.kwargs.items() if name in known}
        if options == given.kwargs:
            yield pytest.param(Maker(cls, extra | options), id=f"{cls.__name__}-{given.desc}")


@pytest.fixture(params=[case for pair in CLASSES.items() for case in torch_inputs(*pair)])
def build(request, place):
    # A scheduler changes a tensor lr in place.
    return replace(request.param, options=copy.deepcopy(request.param.options)).on(*place)


class Problem:
    def __init__(self, build, dtype=torch.float32, groups=list):
        torch.manual_seed(0)
        self.model = nn.Linear(5, 3, dtype=dtype, device=build.device)
        self.inputs = torch.randn(5, dtype=dtype).to(build.device)
        self.params = list(self.model.parameters())
        self.optimizer = build(groups(self.params))
        self.sign = -1 if build.options.get("maximize") else 1

    def closure(self):
        self.optimizer.zero_grad()
        loss = self.model(self.inputs).abs().square().sum()
        (self.sign * loss).backward()
        return loss

    def steps(self, count):
        return [self.optimizer.step(self.closure).item() for _ in range(count)]


def step_then_cosine(optimizer):
    parts = schedulers.StepLR(optimizer, 2, 0.9), schedulers.CosineAnnealingLR(optimizer, 20)
    return schedulers.SequentialLR(optimizer, parts, [5])


@pytest.mark.parametrize(
    "schedule",
    [step_then_cosine, lambda optimizer: schedulers.PolynomialLR(optimizer, 8, 0.9)],
    ids=["a", "b"],
)
@pytest.mark.pairwise
def test_the_loss_falls_under_a_scheduler(build, schedule):
    problem = Problem(build)
    scheduler, losses = schedule(problem.optimizer), []
    for _ in range(12):
        losses += problem.steps(1)
        scheduler.step()
    assert losses[-1] < losses[0]


def test_groups_have_their_own_options_and_may_be_empty(build):
    def groups(params):
        return [{"params": params[:1]}, {"params": []}, {"params": params[1:], "lr": 0.0}]

    problem = Problem(build, groups=groups)
    bias, losses = values(problem.params[1:]), problem.steps(8)
    problem.optimizer.load_state_dict(problem.optimizer.state_dict())
    assert losses[-1] < losses[0]
    assert_close(averaged_values(problem.optimizer, problem.params[1:]), bias)


def test_a_tensor_lr_is_a_float_lr_of_any_shape(build):
    ends = []
    for lr in (2**-7, torch.tensor(2**-7), torch.tensor([[2**-7]])):
        problem = Problem(replace(build, options=build.options | {"lr": lr}))
        ends.append([problem.steps(6), values(problem.params)])
    assert_identical(ends[1:], ends[:2])


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("named", [False, True])
@pytest.mark.pairwise
def test_a_loaded_or_copied_optimizer_goes_on_alike(build, named, dtype):
    groups = (lambda params: list(zip("wb", params, strict=True))) if named else list
    first, second = Problem(build, dtype, groups), Problem(build, dtype, groups)
    first.steps(4)
    saved = snapshot(first.optimizer)
    second.model.load_state_dict(first.model.state_dict())
    second.optimizer.load_state_dict(given := copy.deepcopy(saved))
    third = copy.deepcopy(first)
    assert first.steps(4) == second.steps(4) == third.steps(4)
    assert_identical([given, snapshot(second.optimizer)], [saved, snapshot(first.optimizer)])
    assert second.optimizer.param_groups[0].get("param_names") == (["w", "b"] if named else None)
    assert vars(third.optimizer).keys() <= vars(first.optimizer).keys()


def test_no_gradients_and_then_zero_gradients_change_nothing(build):
    problem = Problem(replace(build, options=build.options | {"weight_decay": 0.0}))
    before = values(problem.params)
    assert problem.optimizer.step(lambda: "loss") == "loss"
    assert not problem.optimizer.state
    for param in problem.params:
        param.grad = torch.zeros_like(param)
    problem.optimizer.step()
    assert_identical(values(problem.params), before)


def test_the_defaults_and_the_state_do_not_depend_on_the_default_dtype(build):
    ends = []
    for dtype in (torch.float32, torch.float64):
        problem = Problem(build)
        torch.set_default_dtype(dtype)
        try:
            problem.steps(3)
        finally:
            torch.set_default_dtype(torch.float32)
        ends.append(snapshot(problem.optimizer))
    assert_identical(*ends)


def test_every_hook_runs_in_its_place(build):
    problem, seen = Problem(build), []
    optimizer = problem.optimizer
    for event in ("step", "state_dict", "load_state_dict"):
        for when in ("pre", "post"):
            register = getattr(optimizer, f"register_{event}_{when}_hook")
            register(lambda *_, name=f"{when} {event}": seen.append(name))
    optimizer.register_load_state_dict_pre_hook(lambda *_: seen.append("first"), prepend=True)
    problem.steps(1)
    optimizer.load_state_dict(optimizer.state_dict())
    assert seen == [
        *("pre step", "post step", "pre state_dict", "post state_dict"),
        *("first", "pre load_state_dict", "post load_state_dict"),
    ]
    assert type(optimizer).__name__ in repr(optimizer)


def test_a_step_inside_backward_is_a_step_for_each_tensor(build):
    def one_for_each(problem):
        return [build([param]) for param in problem.params]

    hooked, plain = Problem(build), Problem(build)
    for param, optimizer in zip(hooked.params, one_for_each(hooked), strict=True):
        param.register_post_accumulate_grad_hook(lambda _, wrapper=optimizer: wrapper.step())
    optimizers = one_for_each(plain)
    for _ in range(4):
        hooked.closure()
        plain.closure()
        for optimizer in optimizers:
            optimizer.step()
    assert_identical(hooked.params, plain.params)


@pytest.mark.parametrize("cls", CLASSES)
def test_bad_parameters_get_the_errors_of_torch(cls):
    checked = 0
    for case in common_optimizers.get_error_inputs_for_all_optims("cpu", torch.float32):
        given, expected = case.optimizer_error_input, case.error_type
        if not given.kwargs and given.params is not None:
            catch = pytest.warns if issubclass(expected, Warning) else pytest.raises
            with catch(expected, match=case.error_regex):
                cls(given.params, **CLASSES[cls])
            checked += 1
    assert checked >= 3
