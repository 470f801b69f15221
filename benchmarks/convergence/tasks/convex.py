"""Logistic regression on the LIBSVM sets, and the paper's toy problem."""

import torch

from benchmarks.convergence.tasks.task import Instance
from benchmarks.harness import logistic_problem
from clipopt.problems import NoisyQuadratic, paper_tuning


def logistic(name: str, seed: int) -> Instance:
    """Return the training loss from zero, on the unscaled file at the paper's batch size."""
    problem = logistic_problem(name)
    x = torch.zeros(problem.dimension, dtype=torch.float64)
    oracle = problem.oracle(x, paper_tuning(name).batch_size, seed)
    return Instance([x], oracle, lambda: problem.loss(x))


def toy(seed: int) -> Instance:
    """Return a quadratic under Weibull noise."""
    problem = NoisyQuadratic("weibull", seed=seed)
    return Instance(problem.params, problem.oracle(), lambda: problem.values().item())
