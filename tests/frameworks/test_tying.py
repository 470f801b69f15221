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
    optimizers = [clipopt.AutoSSTM(model[at].parameters()) for at in (0, 2)]
    untie, _ = (clipopt.tie_modes(it, model) for it in optimizers)
    untie()
    model.train(mode=True)
    assert [it.in_train_mode for it in optimizers] == [False, True]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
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
    (code,) = [it for it in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if library in it]
    exec(code, names := {"__name__": "recipe"})
    return names


def result_of(optimizer):
    return [optimizer.state[it]["y"] for it in optimizer.param_groups[0]["params"]]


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
def test_the_recipe_for_stable_baselines_saves_the_result_and_goes_on(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = recipe("stable_baselines3")
    loaded = names["PPO"].load("agent", env=names["agent"].get_env())
    weights = [it.detach() for it in loaded.policy.parameters()]
    assert_identical(weights, result_of(names["agent"].policy.optimizer))
    steps = loaded.policy.optimizer.stats.steps
    clipopt.tie_modes(loaded.policy.optimizer, loaded.policy)
    assert loaded.learn(64).policy.optimizer.stats.steps > steps


def test_skorch_without_the_tie_gets_a_warning():
    from skorch import NeuralNetRegressor

    net = NeuralNetRegressor(build_model(), optimizer=clipopt.AutoSSTM, lr=1.0, max_epochs=1)
    with pytest.warns(RuntimeWarning, match="skorch will save the training.*tie_modes"):
        net.fit(*batch_at(0))


def test_stable_baselines_without_the_tie_gets_a_warning():
    from stable_baselines3 import A2C

    agent = A2C(
        "MlpPolicy", "CartPole-v1", 1.0, policy_kwargs={"optimizer_class": clipopt.AutoSSTM}
    )
    with pytest.warns(RuntimeWarning, match="baselines3 will save the training.*tie_modes"):
        agent.learn(5)
