"""One call for each of stable-baselines3's algorithms, and an optimizer class by hand."""

import math

import numpy as np
import pytest
import stable_baselines3
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import CheckpointCallback

import clipopt
from clipopt.integrations.stable_baselines3 import use_auto_sstm
from tests.support import assert_identical

OFF_POLICY = {"learning_starts": 8, "batch_size": 8, "buffer_size": 200}
ALGORITHMS = {
    "PPO": ("CartPole-v1", {"n_steps": 16, "batch_size": 8, "n_epochs": 2}),
    "A2C": ("CartPole-v1", {}),
    "DQN": ("CartPole-v1", OFF_POLICY),
    "SAC": ("Pendulum-v1", OFF_POLICY),
    "TD3": ("Pendulum-v1", OFF_POLICY),
}
each_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)


def new_agent(algorithm):
    environment, options = ALGORITHMS[algorithm]
    build = getattr(stable_baselines3, algorithm)
    return build("MlpPolicy", environment, seed=0, policy_kwargs={"net_arch": [8]}, **options)


def optimizers_of(agent):
    found = [vars(module).get("optimizer") for module in agent.policy.modules()]
    return [optimizer for optimizer in found if optimizer is not None]


def weights_of(agent):
    groups = [group for optimizer in optimizers_of(agent) for group in optimizer.param_groups]
    return [param.detach().clone() for group in groups for param in group["params"]]


def averages_of(agent):
    return [
        optimizer.state[param]["y"].clone()
        for optimizer in optimizers_of(agent)
        for group in optimizer.param_groups
        for param in group["params"]
    ]


@each_algorithm
def test_it_learns_and_predicts_with_the_averaged_weights(algorithm):
    agent = use_auto_sstm(new_agent(algorithm)).learn(48)
    for optimizer in optimizers_of(agent):
        assert isinstance(optimizer, clipopt.AutoSSTM)
        assert optimizer.stats.steps > 0
        assert optimizer.param_groups[0]["lr"] == 1
    assert not all(map(torch.equal, weights_of(agent), averages_of(agent)))
    agent.predict(np.zeros(agent.observation_space.shape), deterministic=True)
    assert_identical(weights_of(agent), averages_of(agent))
    assert getattr(agent, "max_grad_norm", math.inf) == math.inf


@each_algorithm
def test_a_saved_agent_has_the_averaged_weights_and_learns_again(algorithm, tmp_path):
    agent = use_auto_sstm(new_agent(algorithm), momentum=0.7)
    agent.learn(48, CheckpointCallback(20, str(tmp_path))).save(tmp_path / "agent")
    for _ in range(2):  # a loaded agent is saved as well as the first
        loaded = type(agent).load(tmp_path / "agent", env=agent.get_env())
        assert_identical(weights_of(loaded), averages_of(agent))
        loaded.learn(48).save(tmp_path / "agent")
        for before, after in zip(optimizers_of(agent), optimizers_of(loaded), strict=True):
            assert after.stats.steps > before.stats.steps
            assert (after.defaults["momentum"], after.param_groups[0]["lr"]) == (0.7, 1)
        agent = loaded


def test_the_groups_are_those_that_saved_agents_have():
    def modules_by_group(**options):
        groups = use_auto_sstm(new_agent("A2C"), **options).policy.optimizer.param_groups
        assert {group["max_step_size"] for group in groups} == {options.get("max_step_size")}
        return [{name.split(".")[0] for name in group["param_names"]} for group in groups]

    policy, values = {"mlp_extractor", "action_net"}, {"mlp_extractor", "value_net"}
    assert modules_by_group() == [policy, values]
    assert modules_by_group(max_step_size=0.1) == [policy | values]


def test_rollouts_are_gathered_with_the_weights_that_the_gradient_is_taken_at():
    agent, modes = use_auto_sstm(new_agent("PPO")), set()
    optimizer = agent.policy.optimizer
    agent.policy.action_net.register_forward_hook(lambda *_: modes.add(optimizer.in_train_mode))
    agent.learn(48)
    assert modes == {True}


def test_the_entropy_coefficient_keeps_the_agent_s_own_rate():
    agent = use_auto_sstm(new_agent("SAC")).learn(40)
    assert agent.ent_coef_optimizer.param_groups[0]["lr"] == 3e-4


def test_a_bad_option_changes_nothing():
    agent = new_agent("PPO")
    with pytest.raises(ValueError, match="momentum"):
        use_auto_sstm(agent, momentum=7)
    assert (type(agent.policy.optimizer), agent.max_grad_norm) == (torch.optim.Adam, 0.5)


BY_HAND = {"learning_rate": 1.0, "policy_kwargs": {"optimizer_class": clipopt.AutoSSTM}}


def test_an_optimizer_class_that_is_tied_by_hand_works():
    agent = PPO("MlpPolicy", "CartPole-v1", **BY_HAND, **ALGORITHMS["PPO"][1])
    clipopt.tie_modes(agent.policy.optimizer, agent.policy)
    agent.learn(32).policy.eval()
    assert_identical(weights_of(agent), averages_of(agent))


def test_a_rate_of_one_for_the_entropy_coefficient_gets_a_warning():
    agent = SAC("MlpPolicy", "Pendulum-v1", **BY_HAND, **OFF_POLICY)
    with pytest.warns(RuntimeWarning, match="entropy coefficient"):
        clipopt.tie_modes(agent.actor.optimizer, agent.actor)


def test_an_exported_policy_acts_as_predict_does(monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
    agent = use_auto_sstm(new_agent("PPO")).learn(48)
    observations = torch.randn(64, *agent.observation_space.shape)
    exported = torch.export.export(agent.policy, (observations,), {"deterministic": True}).module()
    agent.policy(observations)  # as a rollout does
    with torch.no_grad():
        values = agent.policy(observations, deterministic=True)[1]
    assert_identical(weights_of(agent), averages_of(agent))
    assert_identical(exported(observations, deterministic=True)[1], values)
