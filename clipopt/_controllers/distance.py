"""The step size of ``ClippedSSTM(clip="auto")``, from the furthest distance ``r`` of the run.

A gradient of typical norm moves ``z`` by ``3·r/n^0.6`` at its ``n``-th update. Taking a step size
from a distance is the idea of DoG (Ivgi, Hinder and Carmon, 2023).
"""

from typing import Any

from .._formulas.arithmetic import Arithmetic, Scalar
from .._interfaces.rule import Controller, NoState, Observation

FIRST_RADIUS = 2e-3  # times 1 + the norm of the weights
STEP_OVER_RADIUS = 3.0
STEP_DECAY = 0.6  # above 1/2, or noise alone would make the radius and the step feed each other
TRAINED_CEILING = 1e-3  # on a trained model's move, times 1 + the norm of the weights


class DistanceController(Controller):
    """It keeps ``r`` as `History.radius`."""

    distance_from = "origin"
    lr_is_upper_limit = True

    def next_radius(
        self, ops: Arithmetic, radius: Scalar, distance: Scalar, y_norm: Scalar
    ) -> Scalar:
        return ops.maximum(ops.where(radius > 0.0, radius, FIRST_RADIUS * (1.0 + y_norm)), distance)

    def step_size(self, ops: Arithmetic, state: Any, seen: Observation) -> tuple[Scalar, Any]:
        move = STEP_OVER_RADIUS * seen.unit.history.radius / seen.num_updates**STEP_DECAY
        ceiling = TRAINED_CEILING * (1.0 + seen.unit.history.result_norm)
        move = ops.where(state.init_score < 0.0, ops.minimum(move, ceiling), move)
        return ops.minimum(seen.lr, move / seen.typical_norm), NoState()
