"""The common suite: saving, loading and copying."""

import copy
import math
import pickle

import pytest
import torch

from clipopt import ClippedSGD, ClippedSSTM
from tests.support import (
    assert_identical,
    averaged_values,
    run,
    snapshot,
    through_file,
    values,
    with_run_numbers,
)


def load_values(params, saved):
    with torch.no_grad():
        for param, value in zip(params, saved, strict=True):
            param.copy_(value)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("model_first", [True, False])
@pytest.mark.parametrize("training", [True, False])
@pytest.mark.pairwise
def test_a_resumed_run_continues_bit_for_bit(make, training, model_first, dtype):
    params, saves = make.params(dtype), []
    unbroken = make(params)
    for step in range(6):
        unbroken.train(training)
        saves.append(through_file((values(params), unbroken.state_dict())))
        unbroken.train()
        run(unbroken, params, [step])
    for step in (0, 1, 4, 5):  # 4 is a stage boundary
        resumed = make.params(dtype, seed=1)
        optimizer = make(resumed, lr=0.7)
        if model_first:
            load_values(resumed, saves[step][0])
        optimizer.load_state_dict(saves[step][1])
        if not model_first:
            load_values(resumed, saves[step][0])
        assert optimizer.in_train_mode == training
        optimizer.train()
        run(optimizer, resumed, range(step, 6))
        assert_identical(
            [values(resumed), snapshot(optimizer)], [values(params), snapshot(unbroken)]
        )


def test_evaluating_and_saving_do_not_disturb_a_run(make):
    params, undisturbed = make.params(), make.params()
    optimizer = make(params)
    for step in range(9):
        run(optimizer, params, [step])
        averaged_values(optimizer, params)
        optimizer.load_state_dict(optimizer.state_dict())
    run(make(undisturbed), undisturbed, 9)
    assert_identical(values(params), values(undisturbed))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_parameters_keep_float32_state(make, dtype):
    params = make.params(dtype)
    backend = "auto" if make.backend == "fused" else make.backend
    optimizer, other = make(params, backend=backend), make(make.params(dtype), backend=backend)
    run(optimizer, params, 3)
    other.load_state_dict(optimizer.state_dict())
    assert_identical(snapshot(other), snapshot(optimizer))
    assert {tensor.dtype for tensor in state_tensors(other)} - {torch.int32} == {torch.float32}


def state_tensors(optimizer):
    states = [state | {"scalars": None} for state in optimizer.state_dict()["state"].values()]
    return [value for state in states for value in state.values() if torch.is_tensor(value)]


def test_loading_a_live_state_dict_shares_nothing(make):
    params, copies = make.params(), make.params()
    source, target = make(params), make(copies)
    run(source, params, 3)
    load_values(copies, params)
    target.load_state_dict(source.state_dict())
    before = snapshot(source)
    run(target, copies, 3)
    assert_identical(snapshot(source), before)


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda original: pickle.loads(pickle.dumps(original))]
)
def test_a_copy_continues_identically(make, clone):
    params = make.params()
    optimizer = make(params)
    run(optimizer, params, 3)
    twin = clone(optimizer)
    twins = twin.param_groups[0]["params"]
    run(optimizer, params, range(3, 9))
    run(twin, twins, range(3, 9))
    assert_identical(
        [averaged_values(twin, twins), twin.stats],
        [averaged_values(optimizer, params), optimizer.stats],
    )


def trained(build, params):
    optimizer = build(params)
    run(optimizer, params, 2)
    return snapshot(optimizer)


def edited(make, **changes):
    saved = trained(make, make.params())
    saved["param_groups"][0].update(changes)
    return saved


def of_another_class(make):
    return trained(ClippedSGD if make.cls is ClippedSSTM else ClippedSSTM, make.params())


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (of_another_class, "is of a Clipped.*, not of a"),
        (lambda make: trained(torch.optim.Adam, make.params()), "no format_version"),
        (lambda make: trained(make, make.params(shapes=[(4, 3), (5,), ()])), r"shape \(4, 3\)"),
        (lambda make: trained(make, make.params()[:2]), r"groups of \[2\] parameters"),
        (lambda make: edited(make, format_version=99), "format version 99.*upgrade"),
        (lambda make: edited(make, clip=-1.0), "clip must be"),
        (lambda make: edited(make, clipopt="{}"), "incomplete"),
        (lambda make: edited(make, clipopt='{"training": tr'), "damaged"),
        (lambda make: with_run_numbers(edited(make), grad_norm=math.nan), "holds a NaN"),
        (lambda make: {"weight": torch.zeros(1)}, "no param_groups"),
    ],
)
@pytest.mark.pairwise
@pytest.mark.backend_free
def test_a_foreign_checkpoint_is_refused_whole(make, write, message):
    params = make.params()
    optimizer = make(params)
    run(optimizer, params, 3)
    before = snapshot(optimizer)
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(write(make))
    assert_identical(snapshot(optimizer), before)


def test_state_that_lacks_a_tensor_is_refused():
    params = [torch.ones(2)]
    saved = trained(ClippedSSTM, params)
    del saved["state"][0]["z"]
    with pytest.raises(ValueError, match="lacks z"):
        ClippedSSTM(params).load_state_dict(saved)


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.backend_free
def test_a_nan_anywhere_in_the_state_is_refused(make, training):
    params = make.params()
    optimizer = make(params)
    run(optimizer, params, 3)
    optimizer.train(training)
    before = snapshot(optimizer)
    names = [name for name, value in before["state"][0].items() if torch.is_tensor(value)]
    for name in set(names) - ({"training_weights"} if training else set()):
        saved = copy.deepcopy(before)
        values = saved["state"][0][name].view(-1)
        (values if values.is_floating_point() else values.view(torch.float32))[0] = math.nan
        with pytest.raises(ValueError, match="holds a NaN"):
            optimizer.load_state_dict(saved)
    assert "scalars" in names
    assert_identical(snapshot(optimizer), before)


@pytest.mark.backend_free
def test_users_hooks_see_the_whole_state(make):
    params, seen = make.params(), []
    optimizer = make(params)
    run(optimizer, params, 2)
    optimizer.register_state_dict_post_hook(lambda _, saved: {"wrapped": saved})
    optimizer.register_load_state_dict_pre_hook(lambda _, saved: saved["wrapped"])
    optimizer.register_load_state_dict_post_hook(lambda hooked: seen.append(len(hooked.state)))
    optimizer.load_state_dict(through_file(optimizer.state_dict()))
    assert seen == [3]
