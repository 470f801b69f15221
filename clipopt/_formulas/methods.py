"""The coefficients of each method at step ``k`` of a stage.

Source: Gorbunov, Danilova and Gasnikov (2020), Algorithms 1 and 2.
"""

from collections.abc import Callable

from . import automatic
from .arithmetic import SMALLEST, Arithmetic, Scalar
from .automatic import Levels
from .clipping import decide_clip
from .records import Clip, Settings, Sizes, Update

Weight = Callable[[Scalar, Scalar], Scalar]
Coefficients = Callable[[Arithmetic, Settings, Scalar, Sizes, Levels], tuple[Clip, Update]]


def sstm_step_size(lr: Scalar, k: Scalar) -> Scalar:
    """Return ``α_{k+1} = (k+2)/(2aL)``, where ``lr = 1/(aL)``."""
    return lr * (k + 2.0) / 2.0


def sstm_weight(k: Scalar, missed: Scalar = 0.0) -> Scalar:
    """Return ``w_k = α_{k+1}/A_{k+1}``, with the ``α`` of any missed steps added to this one's."""
    return (missed + 1.0) * (2.0 * k + 4.0 - missed) / ((k + 1.0) * (k + 4.0))


def mean_weight(k: Scalar, missed: Scalar = 0.0) -> Scalar:
    """Return the mean's share of a point that stood for this step and any missed ones."""
    return (missed + 1.0) / (k + 1.0)


def scaling_coefficients(
    ops: Arithmetic, settings: Settings, k: Scalar, sizes: Sizes, levels: Levels
) -> tuple[Clip, Update]:
    """Clip, and leave the step to another optimizer."""
    clip = _clip(ops, settings, sizes, levels, settings.clip)
    return clip, Update(clip.bound, clip.divisor, clip.factor)


def sgd_coefficients(
    ops: Arithmetic, settings: Settings, k: Scalar, sizes: Sizes, levels: Levels
) -> tuple[Clip, Update]:
    """``x ← x − γ·clip(g, λ)``, with the mean of the points before each step."""
    clip = _clip(ops, settings, sizes, levels, settings.clip)
    update = Update(
        clip.bound,
        clip.divisor,
        -clip.factor if settings.maximize else clip.factor,
        settings.weight_decay,
        step=settings.lr,
        weight=mean_weight(k),
        momentum=settings.momentum,
        nesterov=float(settings.nesterov),
    )
    return clip, update


def sstm_coefficients(
    ops: Arithmetic, settings: Settings, k: Scalar, sizes: Sizes, levels: Levels
) -> tuple[Clip, Update]:
    """``z ← z − α·clip(g, B/α)``, ``y ← y + w_k·(z − y)``, ``x ← y + w_{k+1}·(z − y)``."""
    step, lookahead = sstm_step_size(settings.lr, k), sstm_weight(k + 1.0)
    clip = _clip(ops, settings, sizes, levels, settings.clip / ops.maximum(step, SMALLEST))
    unit, forgetting, entry_limit = 1.0, 0.0, 0.0
    if settings.auto or settings.precondition:
        unit = automatic.gradient_unit(ops, settings, sizes, clip, levels.history)
    if settings.auto:
        step = ops.minimum(step, automatic.stride(ops, settings, levels.history, k) / unit)
        lookahead = ops.maximum(lookahead, automatic.MIN_LOOKAHEAD)
    if settings.precondition:
        # Each entry's second moment is about 1/entries, so this keeps the step's typical length.
        step = step / ops.sqrt(ops.maximum(sizes.entries, 1.0))
        forgetting, entry_limit = automatic.preconditioner_terms(ops, sizes, levels.history)
    update = Update(
        clip.bound,
        clip.divisor,
        -clip.factor if settings.maximize else clip.factor,
        -settings.weight_decay if settings.maximize else settings.weight_decay,
        step,
        sstm_weight(k),
        lookahead=lookahead,
        unit=unit,
        forgetting=forgetting,
        entry_limit=entry_limit,
    )
    return clip, update


def _clip(ops: Arithmetic, settings: Settings, sizes: Sizes, levels: Levels, fixed: Scalar) -> Clip:
    automatic_level = levels.peak if settings.mode == "value" else levels.norm
    return decide_clip(ops, sizes, automatic_level if settings.auto else fixed, settings.mode)
