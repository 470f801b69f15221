"""Warning, from inside a step, of a library's loop that is set up wrongly."""

import torch

from .._state.run import Run
from .._torch_compat import callers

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
