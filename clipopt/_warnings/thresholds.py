"""Warning when restarts make the clipping threshold vanish."""

import warnings

from .._formulas.stages import OPEN_ENDED_FLOOR
from .._interfaces.rule import Group
from .._state.options import is_fixed
from .._state.run import Run

NEGLIGIBLE_RATIO = 1e-12


def warn_of_floor(groups: list[Group], stage: int, run: Run) -> None:
    """Say so once the threshold of an open-ended run has stopped falling."""
    open_ended = (group for group in groups if group.get("stages", 1) is None)
    if stage and any(_decay_at(group, stage) < OPEN_ENDED_FLOOR * 0.999 for group in open_ended):
        run.warn_once(
            "the clipping threshold has decayed to 1/1024 of its first value and will stay there; "
            "set stages= to choose the number of stages, or clip_decay=1 to keep the threshold"
        )


def warn_of_vanishing_threshold(groups: list[Group]) -> None:
    """Say so at once if the stages that were asked for leave no threshold to speak of."""
    ratio = min(_decay_at(group, (group.get("stages") or 1) - 1) for group in groups)
    if ratio < NEGLIGIBLE_RATIO:
        message = f"the last stage's threshold is {ratio:.0e} of the first; raise clip_decay"
        warnings.warn(message, RuntimeWarning, stacklevel=4)


def _decay_at(group: Group, stage: int) -> float:
    return group.get("clip_decay", 1.0) ** stage if is_fixed(group.get("clip")) else 1.0
