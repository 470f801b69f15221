"""The common suite: parameters and state that torch's optimizers accept."""

import pytest
import torch
from torch import nn

from clipopt import ClippedSSTM, GradientClipper
from tests.support import (
    assert_close,
    assert_identical,
    averaged_values,
    noise,
    run,
    snapshot,
    through_file,
    values,
)


def fit_lazy(model, optimizer, device, steps):
    for step in steps:
        optimizer.zero_grad()
        model(noise(step, 0, (4, 3)).to(device)).square().mean().backward()
        optimizer.step()


@pytest.mark.backend_free
def test_a_lazy_module_can_be_saved_loaded_and_switched_before_its_first_forward(make):
    model, unused = nn.LazyLinear(2, device=make.device), nn.LazyLinear(2, device=make.device)
    optimizer = make([*model.parameters(), *unused.parameters()])
    optimizer.load_state_dict(through_file(optimizer.state_dict()))
    optimizer.step()
    averaged_values(optimizer, [])
    optimizer.restart()
    fit_lazy(model, optimizer, make.device, range(3))
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer.stats.steps == 3


@pytest.mark.backend_free
def test_a_trained_checkpoint_loads_before_the_lazy_module_does(make):
    models = [nn.LazyLinear(2, device=make.device) for _ in range(2)]
    first, second = (make(model.parameters()) for model in models)
    fit_lazy(models[0], first, make.device, range(3))
    second.load_state_dict(first.state_dict())
    models[1].load_state_dict(models[0].state_dict())
    for model, optimizer in zip(models, (first, second), strict=True):
        fit_lazy(model, optimizer, make.device, range(3, 6))
    assert_identical(*(model.state_dict() for model in models))


@pytest.mark.backend_free
def test_a_parameter_listed_twice_gets_a_warning_and_one_step(make):
    params, reference = make.params(), make.params()
    with pytest.warns(UserWarning, match="duplicate"):
        optimizer = make([*params, params[0]])
    once = make(reference)
    for step in range(7):
        run(optimizer, params, [step])
        optimizer.load_state_dict(optimizer.state_dict())
    run(once, reference, 7)
    assert_identical(
        [params, averaged_values(optimizer, params)], [reference, averaged_values(once, reference)]
    )


@pytest.mark.filterwarnings("ignore:optimizer contains a parameter group with duplicate")
def test_a_clipper_scales_a_gradient_that_is_listed_twice_once(place):
    param = torch.zeros(2, device=place[0])
    clipper = GradientClipper(torch.optim.SGD([param, param]), 1.0, backend=place[1])
    param.grad = torch.tensor([30.0, 40.0], device=place[0])
    clipper.step()
    assert param.grad.tolist() == pytest.approx([0.6, 0.8])


VIEWS = {
    "the same": [lambda memory: memory, lambda memory: memory],
    "transposed": [lambda memory: memory.view(3, 4), lambda memory: memory.view(3, 4).t()],
    "a part first": [lambda memory: memory[2:5], lambda memory: memory],
    "a chain of overlaps": [
        lambda memory: memory[:5],
        lambda memory: memory[8:],
        lambda memory: memory[3:9].view(2, 3),
    ],
}


@pytest.mark.parametrize("kind", VIEWS)
@pytest.mark.pairwise
def test_parameters_that_share_memory_train_as_one(make, kind):
    shapes = [(3, 4) if kind == "transposed" else (12,)]
    (whole,), (memory,) = make.params(shapes=shapes), values(make.params(shapes=shapes))
    params = [nn.Parameter(view(memory)) for view in VIEWS[kind]]
    optimizer, reference = make(params), make([whole])
    for step in range(7):
        whole.grad = None
        for index, (param, view) in enumerate(zip(params, VIEWS[kind], strict=True)):
            param.grad = None
            if (step, index) != (2, 0):
                param.grad = param.detach() + make.tensor(noise(step, index, param.shape))
                view(whole).backward(param.grad.clone())
        optimizer.step()
        reference.step()
        saved, optimizer = through_file(optimizer.state_dict()), make(params)
        optimizer.load_state_dict(saved)
    assert_close(memory, whole.detach())
    with optimizer.evaluating():
        assert_close([memory], averaged_values(reference, [whole]))


def test_columns_of_one_matrix_share_nothing(make):
    (matrix,) = values(make.params(shapes=[(3, 4)]))
    columns, copies = list(matrix.split(2, 1)), values(matrix.split(2, 1))
    for params in (columns, copies):
        run(make(params, backend="torch"), params, 5)
    assert_close(columns, copies)


def test_memory_that_is_shared_between_groups_gets_a_warning():
    memory = torch.zeros(4)
    params = [memory[:], memory[1:]]
    with pytest.warns(RuntimeWarning, match="different groups share memory"):
        run(ClippedSSTM([{"params": [param]} for param in params]), params, 1)


@pytest.mark.parametrize(
    ("views", "reason"),
    [
        (lambda memory: [memory[:6:2], memory[2::2]], "with gaps"),
        (lambda memory: [memory, memory.view(torch.float64)], "different dtypes"),
    ],
)
def test_overlaps_that_cannot_be_one_tensor_are_refused(views, reason):
    memory = torch.ones(12)
    params = views(memory)
    with pytest.raises(ValueError, match=reason):
        run(ClippedSSTM(params), params, 1)
    assert memory.eq(1).all()


@pytest.mark.parametrize("value", [1, {"count": 1}, torch.arange(3), "text"], ids=str)
@pytest.mark.backend_free
def test_state_of_the_users_own_is_kept(make, value):
    params = make.params()
    optimizer, other = make(params), make(params)
    optimizer.state["extra"] = optimizer.state[params[0]]["note"] = value
    run(optimizer, params, 3)
    averaged_values(optimizer, params)
    other.load_state_dict(through_file(optimizer.state_dict()))
    assert_identical(snapshot(other), snapshot(optimizer))
    other.restart()
    assert_identical([other.state["extra"], other.state[params[0]]["note"]], [value, value])
