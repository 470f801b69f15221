"""Policy gradients: REINFORCE steers a point mass, and GRPO looks for rare right answers."""

import copy

import torch
from torch import Tensor, nn

from benchmarks.convergence.tasks.task import Instance, perceptron, unsupervised

HORIZON = 16
TIME_STEP = 0.3


def _episodes(policy: nn.Module, log_deviation: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the cost and the action's log-probability at each time of each episode."""
    place, velocity = torch.randn(2, count, 2)
    states, actions, costs = [], [], []
    with torch.no_grad():
        for _ in range(HORIZON):
            states.append(torch.cat([place, velocity], 1))
            actions.append(policy(states[-1]) + log_deviation.exp() * torch.randn(count, 2))
            force = actions[-1].clamp(-2, 2) + 0.5 * torch.randn(count, 2)
            velocity = velocity + TIME_STEP * force
            place = place + TIME_STEP * velocity
            costs.append((place.square() + 0.1 * actions[-1].square()).sum(1))
    surprise = (torch.stack(actions) - policy(torch.stack(states))) / log_deviation.exp()
    return torch.stack(costs), -(surprise.square() / 2 + log_deviation).sum(2)


def reinforce(seed: int) -> Instance:
    """Return a Gaussian policy, trained on 32 episodes a step and scored by its mean cost."""
    policy = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 2))
    policy.log_deviation = log_deviation = nn.Parameter(torch.zeros(2))

    def backward() -> None:
        policy.zero_grad()
        costs, log_probabilities = _episodes(policy, log_deviation, 32)
        to_go = costs.flip(0).cumsum(0).flip(0)
        ((to_go - to_go.mean(1, keepdim=True)) * log_probabilities).mean().backward()

    def score() -> float:
        return _episodes(policy, log_deviation, 20_000)[0].mean().item()

    return Instance(list(policy.parameters()), backward, score)


def grpo(prompts: int, symbols: int, length: int, seed: int) -> Instance:
    """Return a policy that is rewarded only for the whole right answer to a prompt.

    Most groups of 8 tries have no reward at first, and so only the tiny gradient of a KL penalty.
    The score is the chance of a wrong answer, plus 0.1 so that ratios near 0 do not swing.
    """
    inputs, answers = torch.randn(prompts, 16), torch.randint(symbols, (prompts, length, 1))
    policy = perceptron(16, 64, length * symbols, activation=nn.Tanh)
    policy.extend([nn.Unflatten(-1, (length, symbols)), nn.LogSoftmax(-1)])
    reference = copy.deepcopy(policy).requires_grad_(False)

    def loss() -> Tensor:
        row = torch.randint(prompts, ())
        log_chances = policy(inputs[row])
        tries = torch.multinomial(log_chances.exp(), 8, replacement=True)
        rewards = (tries == answers[row]).all(0).float()
        advantages = (rewards - rewards.mean()) / (rewards.std() + 1e-4)
        tried = log_chances.gather(1, tries)
        gap = reference(inputs[row]).gather(1, tries) - tried
        return (1e-3 * (gap.exp() - gap - 1) - advantages * tried).mean()

    def score() -> float:
        return 1.1 - policy(inputs).gather(2, answers).sum(1).exp().mean().item()

    return unsupervised(policy, loss, score)
