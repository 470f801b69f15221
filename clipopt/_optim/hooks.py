"""Working with the wrapper that torch puts around ``step`` to run its hooks."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch.optim import Optimizer

_TORCH = vars(sys.modules[Optimizer.__module__])
# Should torch rename these, the stand-ins make every step take its wrapper.
_GLOBAL_BEFORE = _TORCH.get("_global_optimizer_pre_hooks", True)
_GLOBAL_AFTER = _TORCH.get("_global_optimizer_post_hooks", True)
_is_profiling = getattr(torch.autograd, "_profiler_enabled", lambda: True)


def wrap_step(func: Callable[..., Any]) -> Callable[..., Any]:
    """Return the step with torch's hooks and profiler range, at no cost while there are none.

    On a small model, opening the range is a sixth of the whole step.
    """
    observed = Optimizer.profile_hook_step(func)

    @wraps(func)
    def wrapper(optimizer: Any, *args: Any, **kwargs: Any) -> Any:
        if (
            torch.compiler.is_compiling()
            or getattr(optimizer, "_optimizer_step_pre_hooks", True)
            or getattr(optimizer, "_optimizer_step_post_hooks", True)
            or _GLOBAL_BEFORE
            or _GLOBAL_AFTER
            or _is_profiling()
        ):
            return observed(optimizer, *args, **kwargs)
        return func(optimizer, *args, **kwargs)

    return wrapper


def once_a_step(hook: Callable[..., Any]) -> Callable[..., Any]:
    """Return a step hook that ignores the second call that ``super().step()`` causes."""

    def outermost(optimizer: Optimizer, *args: Any) -> Any:
        # A flag would stay set after an exception; the stack cannot.
        has_two_steps = sum("step" in vars(cls) for cls in type(optimizer).__mro__) > 2
        if has_two_steps and _is_nested(sys._getframe(1), optimizer):
            return None
        return hook(optimizer, *args)

    return outermost


def _is_nested(wrapper: Any, optimizer: Optimizer) -> bool:
    frame = wrapper.f_back
    while frame is not None:
        if frame.f_code is wrapper.f_code and frame.f_locals.get("self") is optimizer:
            return True
        frame = frame.f_back
    return False
