"""A change of mode, a load or a first step that is stopped at any line leaves nothing half done."""

import sys
from itertools import count

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import clipopt
from tests.support import (
    CONFIGURATIONS,
    assert_identical,
    averaged_values,
    run,
    set_grads,
    snapshot,
    values,
)

pytestmark = pytest.mark.filterwarnings("ignore:weights are changed")
SHAPES = [(4, 3), (2,), (3,)]
each_rule = pytest.mark.parametrize("name", ["auto-sstm-matrix", "sgd-momentum-mean"])


def with_ctrl_c(action, stop):
    """Return whether it was stopped, at this line of the package's that it runs."""
    lines, before, package = count(), sys.gettrace(), clipopt.__path__[0]

    def trace(frame, event, _):
        if event == "line" and next(lines) == stop:
            raise KeyboardInterrupt
        return trace if frame.f_code.co_filename.startswith(package) else None

    try:
        sys.settrace(trace)
        action()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(before)
        # The line may have been the end of a `with`, whose setting would reach later tests.
        torch.set_grad_enabled(True)
        for _ in range(torch.autocast_increment_nesting()):
            torch.autocast_decrement_nesting()
    return False


class LittleMemory(TorchDispatchMode):
    """From some operation on, each that makes a tensor fails."""

    def __init__(self, stop):
        super().__init__()
        self.left = stop

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        returns = func._schema.returns
        if returns and returns[0].alias_info is None and str(returns[0].type) == "Tensor":
            self.left -= 1
            if self.left < 0:
                raise torch.OutOfMemoryError
        return func(*args, **(kwargs or {}))


def out_of_memory(action, stop):
    try:
        with LittleMemory(stop):
            action()
    except torch.OutOfMemoryError:
        return True
    return False


def stops(fail, prepare, stride):
    """Yield a new run after each failure, from ever later points until one succeeds."""
    for stop in count(0, stride if fail is with_ctrl_c else 1):
        optimizer, params, action = prepare()
        if not fail(action, stop):
            assert stop > 3
            return
        yield optimizer, params


each_failure = pytest.mark.parametrize("fail", [with_ctrl_c, out_of_memory])


def trained(name, training=True):
    """The second tensor has an edit that no step has adopted."""
    make = CONFIGURATIONS[name]
    optimizer = make(params := make.params(shapes=SHAPES))
    run(optimizer, params, 3)
    params[1].data.mul_(0.9999)
    optimizer.train(training)
    return optimizer, params


def outcome(optimizer, params):
    optimizer.train()
    run(optimizer, params, [3])
    return values(params), averaged_values(optimizer, params), optimizer.stats


@each_rule
@each_failure
@pytest.mark.parametrize("training", [True, False])
@pytest.mark.slow
def test_a_failed_switch_leaves_the_weights_of_the_mode_that_it_reports(name, fail, training):
    def prepare():
        optimizer, params = trained(name, not training)
        return optimizer, params, lambda: optimizer.train(training)

    weights = {mode: values(trained(name, mode)[1]) for mode in (True, False)}
    expected = outcome(*trained(name))
    for optimizer, params in stops(fail, prepare, stride=3):
        assert_identical(values(params), weights[optimizer.in_train_mode])
        optimizer.train(training)
        assert_identical(values(params), weights[training])
        assert_identical(outcome(optimizer, params), expected)


@each_rule
@each_failure
@pytest.mark.slow
def test_a_failed_load_changes_nothing_or_all(name, fail):
    source, its_params = trained(name)
    run(source, its_params, 2)
    source.eval()
    saved, before, expected = snapshot(source), snapshot(trained(name)[0]), outcome(*trained(name))

    def prepare():
        optimizer, params = trained(name)
        return optimizer, params, lambda: optimizer.load_state_dict(saved)

    for optimizer, params in stops(fail, prepare, stride=11):
        assert_identical(snapshot(optimizer), before)
        assert_identical(outcome(optimizer, params), expected)
        optimizer.load_state_dict(saved)
        assert_identical(snapshot(optimizer), saved)


@each_rule
@each_failure
@pytest.mark.skipif(not clipopt.fused_available(), reason="built without a compiler")
@pytest.mark.slow
def test_a_failed_first_step_is_taken_whole_or_not_at_all(name, fail):
    def prepare():
        make = CONFIGURATIONS[name]
        params = make.params(shapes=SHAPES)
        optimizer = make([{"params": [param]} for param in params])
        set_grads(params, 0)
        return optimizer, params, optimizer.step

    unbroken, params, step = prepare()
    step()
    expected = outcome(unbroken, params)
    for optimizer, params in stops(fail, prepare, stride=13):
        optimizer.load_state_dict(snapshot(optimizer))
        if not optimizer.stats.steps:
            optimizer.step()
        assert_identical(outcome(optimizer, params), expected)


def test_a_switch_finishes_despite_several_interrupts(monkeypatch):
    optimizer, params = trained("auto-sstm", training=False)
    copy, calls = torch.Tensor.copy_, count()

    def interrupted(tensor, source):
        if next(calls) in (1, 2, 4):
            raise KeyboardInterrupt
        return copy(tensor, source)

    with monkeypatch.context() as patch:
        patch.setattr(torch.Tensor, "copy_", interrupted)
        with pytest.raises(KeyboardInterrupt):
            optimizer.train()
    assert optimizer.in_train_mode
    assert_identical(values(params), values(trained("auto-sstm")[1]))


def test_a_first_step_that_runs_out_of_memory_gives_back_its_state():
    make = CONFIGURATIONS["auto-sstm"]
    optimizer = make(params := make.params())
    set_grads(params, 0)
    assert out_of_memory(optimizer.step, 4)
    assert not optimizer.state
