"""PPO, SAC and DQN, which swing a pendulum up. The score is the mean cost of a time step."""

import itertools
import math
from collections.abc import Callable, Iterator
from copy import deepcopy

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn import functional

from benchmarks.convergence.tasks.task import Instance, perceptron, unsupervised

DISCOUNT = 0.95
EPISODE = 100  # time steps
REWARD_SCALE = 0.1


class _Pendulums:
    """Many at once, with the dynamics and the cost of Gymnasium's Pendulum-v1."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.reset()

    def reset(self) -> None:
        self.angle, self.speed = (2 * torch.rand(2, self.count) - 1) * torch.tensor(
            [[math.pi], [1]]
        )

    def observe(self) -> Tensor:
        return torch.stack([self.angle.cos(), self.angle.sin(), self.speed / 4], 1)

    def push(self, actions: Tensor) -> Tensor:
        """Apply torques from −1 to 1, and return the costs."""
        torque = 2 * actions.clamp(-1, 1)
        tilt = (self.angle + math.pi) % (2 * math.pi) - math.pi
        costs = tilt**2 + 0.1 * self.speed**2 + 0.001 * torque**2
        self.speed = (self.speed + 0.05 * (15 * self.angle.sin() + 3 * torque)).clamp(-8, 8)
        self.angle = self.angle + 0.05 * self.speed
        return costs


def _mean_cost(act: Callable[[Tensor], Tensor]) -> float:
    pendulums = _Pendulums(1000)
    costs = [pendulums.push(act(pendulums.observe())) for _ in range(EPISODE)]
    return torch.stack(costs).mean().item()


def ppo(seed: int) -> Instance:
    """Return PPO (Schulman et al., 2017): 4 epochs of 4 batches on each rollout of 3,200 steps."""
    actor, critic = (perceptron(3, 48, 48, 1, activation=nn.Tanh) for _ in range(2))
    model, pendulums = nn.ModuleList([actor, critic]), _Pendulums(128)
    model.log_deviation = log_deviation = nn.Parameter(torch.zeros(()))

    def log_density(states: Tensor, actions: Tensor) -> Tensor:
        surprise = (actions - actor(states)[..., 0]) / log_deviation.exp()
        return -surprise.square() / 2 - log_deviation

    @torch.no_grad()
    def rollout() -> list[Tensor]:
        steps = []
        for _ in range(EPISODE // 4):
            state = pendulums.observe()
            action = actor(state)[:, 0] + log_deviation.exp() * torch.randn(len(state))
            steps.append((state, action, -REWARD_SCALE * pendulums.push(action)))
        states, actions, rewards = (torch.stack(column) for column in zip(*steps, strict=True))
        values = critic(torch.cat([states, pendulums.observe()[None]]))[..., 0]
        advantages = rewards + DISCOUNT * values[1:] - values[:-1]
        for time in reversed(range(len(steps) - 1)):
            advantages[time] += 0.9 * DISCOUNT * advantages[time + 1]
        standard = (advantages - advantages.mean()) / advantages.std()
        found = states, actions, log_density(states, actions), standard, advantages + values[:-1]
        return [column.flatten(0, 1) for column in found]

    def losses() -> Iterator[Tensor]:
        while True:
            pendulums.reset()
            for samples in (rollout() for _ in range(4)):
                epochs = torch.stack([torch.randperm(len(samples[0])) for _ in range(4)])
                for rows in epochs.view(16, -1):
                    states, actions, before, advantages, returns = (
                        column[rows] for column in samples
                    )
                    ratio = (log_density(states, actions) - before).exp()
                    gain = torch.minimum(ratio * advantages, ratio.clamp(0.8, 1.2) * advantages)
                    yield functional.mse_loss(critic(states)[:, 0], returns) / 2 - gain.mean()

    return unsupervised(
        model, losses().__next__, lambda: _mean_cost(lambda observations: actor(observations)[:, 0])
    )


def sac(seed: int) -> Instance:
    """Return SAC (Haarnoja et al., 2018), with actor, critics and temperature in one optimizer."""
    actor = perceptron(3, 48, 48, 2)
    critics = nn.ModuleList(perceptron(4, 48, 48, 1) for _ in range(2))
    model, lagging = nn.ModuleList([actor, critics]), deepcopy(critics).requires_grad_(False)
    model.log_temperature = log_temperature = nn.Parameter(torch.tensor(-2.0))
    pendulums = _Pendulums(16)

    def act(states: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_deviation = actor(states).T
        log_deviation, noise = log_deviation.clamp(-10, 2), torch.randn_like(mean)
        actions = (mean + log_deviation.exp() * noise).tanh()
        log_density = -(noise**2 + math.log(2 * math.pi)) / 2 - log_deviation
        return actions, log_density - (1 + 1e-6 - actions**2).log()

    def fixed_value(networks: nn.ModuleList, states: Tensor, actions: Tensor) -> Tensor:
        """Return the lower of two values, with no gradient for the networks."""
        inputs = torch.cat([states, actions[:, None]], 1)
        return torch.minimum(
            *(functional_call(network, network.state_dict(), inputs) for network in networks)
        )[:, 0]

    def losses() -> Iterator[Tensor]:
        replay = torch.empty(0, 8)
        while True:
            with torch.no_grad():
                if len(replay) % (EPISODE * pendulums.count) == 0:
                    pendulums.reset()
                states = pendulums.observe()
                actions = act(states)[0]
                rewards = -REWARD_SCALE * pendulums.push(actions)
                seen = torch.column_stack([states, actions, rewards, pendulums.observe()])
                replay = torch.cat([replay, seen])
                batch = replay[torch.randint(len(replay), (128,))]
                states, rewards, following = batch[:, :3], batch[:, 4], batch[:, 5:]
                temperature, (actions, log_density) = log_temperature.exp(), act(following)
                future = fixed_value(lagging, following, actions) - temperature * log_density
                for old, new in zip(lagging.parameters(), critics.parameters(), strict=True):
                    old.lerp_(new, 0.03)
            targets = rewards + DISCOUNT * future
            of_critics = sum(
                functional.mse_loss(critic(batch[:, :4])[:, 0], targets) for critic in critics
            )
            actions, log_density = act(states)
            of_actor = (temperature * log_density - fixed_value(critics, states, actions)).mean()
            yield of_critics + of_actor + log_temperature * (1 - log_density.detach().mean())

    def score() -> float:
        return _mean_cost(lambda states: actor(states)[:, 0].tanh())

    return unsupervised(model, losses().__next__, score)


def dqn(seed: int) -> Instance:
    """Return DQN (Mnih et al., 2015) with three torques, and a target that is copied in turns."""
    network, pendulums = perceptron(3, 48, 48, 3), _Pendulums(16)
    lagging = deepcopy(network).requires_grad_(False)

    def losses() -> Iterator[Tensor]:
        replay = torch.empty(0, 8)
        for step in itertools.count():
            with torch.no_grad():
                if step % EPISODE == 0:
                    pendulums.reset()
                if step % 25 == 0:
                    lagging.load_state_dict(network.state_dict())
                states = pendulums.observe()
                explores = torch.rand(len(states)) < max(1 - step / 500, 0.1)
                actions = torch.randint(3, explores.shape).where(
                    explores, network(states).argmax(1)
                )
                rewards = -REWARD_SCALE * pendulums.push(actions - 1.0)
                seen = torch.column_stack([states, actions, rewards, pendulums.observe()])
                replay = torch.cat([replay, seen])
                batch = replay[torch.randint(len(replay), (128,))]
                targets = batch[:, 4] + DISCOUNT * lagging(batch[:, 5:]).amax(1)
            values = network(batch[:, :3]).gather(1, batch[:, 3:4].long())[:, 0]
            yield functional.smooth_l1_loss(values, targets)

    def score() -> float:
        return _mean_cost(lambda states: network(states).argmax(1) - 1.0)

    return unsupervised(network, losses().__next__, score)
