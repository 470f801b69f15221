"""Going around torch's wrapper of ``step`` when nothing listens to it.

The wrapper opens a profiler range, which on a small model is a sixth of the whole step.
"""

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
    """Return the step with torch's hooks and profiler range, at no cost while there are none."""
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
