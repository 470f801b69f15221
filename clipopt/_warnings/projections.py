"""Warning when weights are projected between steps in a way that a preconditioner spoils."""

import torch
from torch import Tensor

from .._interfaces.rule import Rule
from .._interfaces.tensors import State
from .._rules.second_moments import SECOND_MOMENT
from .._state.run import Run
from .._state.state_tensors import preconditioner_of

RENORMALISED = (
    "weights are scaled to unit norm between steps, and a preconditioned step, like Adam's, then "
    "settles away from the constrained optimum; normalise inside forward() instead, or subtract "
    "each gradient's component along its weights before step()"
)


def warn_of_projection(rule: Rule, run: Run, weights: Tensor, state: State) -> None:
    """Warn, if need be, of training weights that the user has projected."""
    if SECOND_MOMENT.name in state and _has_unit_norm(weights):
        run.warn_once(RENORMALISED)
    elif preconditioner := preconditioner_of(rule, state):
        run.warn_once(preconditioner.projection_warning)


def _has_unit_norm(weights: Tensor) -> bool:
    """Say whether the whole tensor, or each of its rows or columns, has a norm of 1."""
    matrix = weights.reshape(len(weights) if weights.dim() else 1, -1).float()
    slack = 4 * torch.finfo(weights.dtype).resolution
    candidates = [rows for rows in (matrix.reshape(1, -1), matrix, matrix.t()) if rows.shape[1] > 1]
    return any((rows.norm(dim=1) - 1).abs().max() < slack for rows in candidates)
