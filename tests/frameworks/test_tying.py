"""tie_modes, and the loops that it is for."""

import copy
import pickle
import re

import pytest
import torch
from torch import nn

import clipopt
from tests.frameworks.support import (
    STEPS,
    assert_same_weights,
    batch_at,
    build_model,
    build_optimizer,
    fit,
    plain_result,
)
from tests.support import ROOT, assert_identical


@pytest.mark.parametrize("name", ["sgd-auto", "auto-sstm", "clipper-auto"])
def test_the_models_mode_shows_the_result_and_leaves_the_run_alone(name):
    model = build_model()
    optimizer, parent = build_optimizer(name, model.parameters()), nn.Sequential(model)
    clipopt.tie_modes(optimizer, model)
    for step in range(STEPS):
        fit(model.train(), optimizer, [step])
        assert_same_weights(parent.eval().state_dict(), plain_result(name, step + 1), tolerance=0)


def test_several_optimizers_are_tied_and_untied_apart():
    model = build_model().eval()
    optimizers = [clipopt.AutoSSTM(model[i].parameters()) for i in (0, 2)]
    untie, _ = (clipopt.tie_modes(optimizer, model) for optimizer in optimizers)
    untie()
    model.train(mode=True)
    assert [optimizer.in_train_mode for optimizer in optimizers] == [False, True]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_of_the_model_is_not_tied(clone):
    model = build_model()
    optimizer = clipopt.AutoSSTM(model.parameters())
    clipopt.tie_modes(optimizer, model)
    assert b"clipopt" not in pickle.dumps(model)
    assert (clone(model).eval().training, model.training) == (False, True)
    assert optimizer.in_train_mode


def test_swapped_arguments_are_named():
    model = build_model()
    with pytest.raises(ValueError, match="optimizer must be an optimizer"):
        clipopt.tie_modes(model, clipopt.AutoSSTM(model.parameters()))


def recipe(library):
    page = (ROOT / "docs" / "frameworks.md").read_text(encoding="utf-8")
    (code,) = [
        block for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if library in block
    ]
    exec(code, names := {"__name__": "recipe"})
    return names


def result_of(optimizer):
    return [optimizer.state[param]["y"] for param in optimizer.param_groups[0]["params"]]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_recipe_for_skorch_saves_the_result(tmp_path, monkeypatch):
    from skorch.callbacks import Checkpoint

    monkeypatch.chdir(tmp_path)
    names = recipe("skorch")
    net = names["net"]
    net.set_params(train_split=None, callbacks=[*net.callbacks, Checkpoint(monitor=None)])
    net.fit(names["inputs"], names["targets"])
    assert_identical(list(torch.load("params.pt").values()), result_of(net.optimizer_))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("precondition", ["diagonal", "matrix"])
@pytest.mark.parametrize(
    "rows", [[0, 1, 2, 2, 5, 5, 39], list(range(40)) * 2], ids=["less", "more"]
)
def test_cloned_and_pruned_rows_keep_their_run(precondition, rows):
    target = torch.randn(40, 3)
    points = nn.Parameter(torch.randn(40, 3))
    optimizer = clipopt.AutoSSTM([points], precondition=precondition)

    def fit_to(points, target, steps):
        for _ in range(steps):
            points.grad = points.detach() - target
            optimizer.step()
        with optimizer.evaluating():
            return points.detach().clone()

    averaged, step_size = fit_to(points, target, 20), optimizer.stats.effective_lr
    points = optimizer.select_rows(points, torch.tensor(rows))
    assert_identical(fit_to(points, target[rows], 0), averaged[rows])
    fit_to(points, target[rows], 1)
    assert optimizer.stats.effective_lr == pytest.approx(step_size, rel=0.5)
    torch.testing.assert_close(fit_to(points, target[rows], 400), target[rows], atol=0.05, rtol=0)
    optimizer.load_state_dict(optimizer.state_dict())


def test_a_module_that_holds_none_of_the_parameters_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="holds none"):
        clipopt.tie_modes(clipopt.AutoSSTM(build_model().parameters()), build_model())


@pytest.mark.filterwarnings("error")
def test_a_part_may_stay_in_eval_mode_if_the_loop_switches_the_whole():
    whole = nn.Sequential(build_model())
    clipopt.tie_modes(optimizer := clipopt.AutoSSTM(whole.parameters()), whole)
    whole.train()[0].eval()
    whole(batch_at(0)[0])
    assert optimizer.in_train_mode
    assert b"clipopt" not in pickle.dumps(whole)
