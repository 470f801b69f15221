"""Warning of options, weights and loops that do not suit the optimizer."""

import warnings
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._formulas.stages import OPEN_ENDED_FLOOR
from .._interfaces.rule import Group, Rule
from .._interfaces.tensors import State
from .._rules.second_moments import SECOND_MOMENT
from .._state.buckets import local_view
from .._state.options import is_fixed
from .._state.run import Run
from .._state.state_tensors import preconditioner_of
from .._torch_compat import callers

ADAM_OPTIONS = ("betas", "eps", "amsgrad")


def warn_of_adam_options(group: Group, owner: str, run: Run) -> None:
    """Say that they have no effect. torch lets a group hold any key, so they are not refused."""
    if found := [name for name in ADAM_OPTIONS if name in group]:
        run.warn_once(f"{owner} ignores Adam's options; remove {', '.join(found)} from its groups")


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


MIN_WIDTH = 16  # of a layer; in fewer numbers, chance can look like training


def looks_pretrained(params: Sequence[Tensor]) -> bool:
    """Say whether there are trained normalisation layers or LoRA adapters. It is a host sync."""
    weights = [local_view(param) for param in params if not is_lazy(param)]
    weights = [weight for weight in weights if type(weight) is Tensor and not weight.is_meta]
    has_matrices = any(weight.dim() > 1 for weight in weights)
    has_trained_gains = has_matrices and any(map(_is_trained_gain, weights))
    return has_trained_gains or any(_is_adapter(*pair) for pair in pairwise(weights))


def _is_trained_gain(tensor: Tensor) -> bool:
    """Gains begin all equal, and biases around zero. Trained gains vary around a positive mean."""
    if tensor.dim() != 1 or len(tensor) < MIN_WIDTH:
        return False
    return bool(0 < tensor.float().std() < tensor.float().mean() / 2.5)


def _is_adapter(down: Tensor, up: Tensor) -> bool:
    """LoRA projects down to a small rank, and up again by a matrix of zeros."""
    if down.dim() != 2 or up.dim() != 2 or up.shape[1] != len(down):
        return False
    is_narrow = 2 * len(down) <= min(down.shape[1], len(up)) and len(up) >= MIN_WIDTH
    return is_narrow and bool(down.any()) and not up.any()


TRAINER_MARK = "shows_clipopt_result"  # an attribute of the callback for Trainer

_LIGHTNING = "pass callbacks=[clipopt.integrations.lightning.ClipoptCallback()] to its Trainer"
_TIE = "call clipopt.tie_modes(optimizer, model); docs/frameworks.md has a recipe"
_ONE_CALL = "clipopt.integrations.stable_baselines3.use_auto_sstm(agent), or tie_modes"
# By the package whose code calls step(): the library's name, and the remedy.
_LOOPS = {
    "lightning.pytorch.loops": ("Lightning", _LIGHTNING),
    "pytorch_lightning.loops": ("Lightning", "reinstall clipopt, which adds its ClipoptCallback"),
    "skorch": ("skorch", _TIE),
    "stable_baselines3": ("stable-baselines3", f"call {_ONE_CALL}"),
}
HIGHEST_ENTROPY_RATE = 0.1


def warn_if_average_is_unused(run: Run) -> None:
    """Warn, from inside a step, if the loop that called it will never switch the mode."""
    unaware = [] if run.mode_was_set else [loop for name, loop in _LOOPS.items() if callers(name)]
    for frame in callers("transformers.trainer")[:1]:
        # Trainer calls optimizer.eval() before it validates, but not before it saves.
        handler = getattr(frame.f_locals.get("self"), "callback_handler", None)
        if handler and not any(hasattr(callback, TRAINER_MARK) for callback in handler.callbacks):
            remedy = "call clipopt.integrations.transformers.prepare_trainer(trainer) first"
            unaware.append(("Trainer", f"{remedy}, which adds ClipoptCallback"))
    for name, remedy in unaware:
        run.warn_once(
            f"{name} will save the training weights, not this optimizer's averaged weights, "
            f"which are usually better; {remedy}"
        )


def warn_of_entropy_rate(run: Run) -> None:
    """Warn if the rate that suits this optimizer also reaches SAC's own Adam."""
    for frame in callers("stable_baselines3", "sb3_contrib")[:1]:
        adam = getattr(frame.f_locals.get("self"), "ent_coef_optimizer", None)
        if type(adam) is torch.optim.Adam and adam.param_groups[0]["lr"] >= HIGHEST_ENTROPY_RATE:
            run.warn_once(
                "the agent's learning_rate also reaches the Adam of its entropy coefficient, which "
                "will diverge; leave learning_rate and optimizer_class at their defaults, and call "
                "clipopt.integrations.stable_baselines3.use_auto_sstm(agent)"
            )
