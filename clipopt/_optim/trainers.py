"""Warning when a library's loop would validate and save the training weights."""

from .._torch_compat import callers
from .run_state import Run

TRAINER_MARK = "shows_clipopt_result"  # an attribute of the callback for Trainer

_LIGHTNING = "pass callbacks=[clipopt.integrations.lightning.ClipoptCallback()] to its Trainer"
_TIE = "call clipopt.tie_modes(optimizer, model); docs/frameworks.md has a recipe"
# By the package whose code calls step(): the library's name, and the remedy.
_LOOPS = {
    "lightning.pytorch.loops": ("Lightning", _LIGHTNING),
    "pytorch_lightning.loops": ("Lightning", "reinstall clipopt, which adds its ClipoptCallback"),
    "skorch": ("skorch", _TIE),
    "stable_baselines3": ("stable-baselines3", _TIE),
}


def warn_if_result_is_unused(run: Run) -> None:
    """Warn, from inside a step, if the loop that called it will never switch the mode."""
    unaware = [] if run.mode_was_set else [it for name, it in _LOOPS.items() if callers(name)]
    for frame in callers("transformers.trainer")[:1]:
        # It does call train(), and eval() to validate, but not to save.
        callbacks = getattr(frame.f_locals.get("self"), "callback_handler", None)
        if callbacks and not any(hasattr(it, TRAINER_MARK) for it in callbacks.callbacks):
            remedy = "call clipopt.integrations.transformers.prepare_trainer(trainer) first"
            unaware.append(("Trainer", f"{remedy}, which adds ClipoptCallback"))
    for name, remedy in unaware:
        run.warn_once(
            f"{name} will save the training weights, not this optimizer's result, which is an "
            f"average of them and usually better; {remedy}"
        )
