"""A pytest plugin that runs the kernels through Triton's interpreter, at 10 steps a second."""

import dataclasses
import os

import numpy as np
import pytest

from tests.support import INTERPRETED

MOST_STEPS = 150

if INTERPRETED:
    os.environ["TRITON_INTERPRET"] = "1"


@pytest.fixture(autouse=True)
def _interpreter(request):
    if not (INTERPRETED and "triton" in request.node.nodeid):
        yield
        return
    from clipopt._backends.triton import launcher

    launch, steps = launcher.Launcher.measure, iter(range(MOST_STEPS))

    def limited(*args):
        if next(steps, None) is None:
            pytest.fail("this is too long for the interpreter; mark the test many_steps")
        launch(*args)

    # A GPU computes lanes that are masked out too, and says nothing of their overflows.
    with pytest.MonkeyPatch.context() as patch, np.errstate(all="ignore"):
        patch.setattr(launcher.Launcher, "measure", limited)
        patch_language_once_a_launch(patch)
        skip_unread_overflow_checks(patch)
        yield


def patch_language_once_a_launch(patch):
    """The interpreter sets itself up again at every call inside a kernel, for half of its time."""
    from triton.runtime import interpreter

    patch_language, launch, seen = interpreter._patch_lang, interpreter.GridExecutor.__call__, {}

    def once(function):
        kind = function.__module__ if function.__module__.startswith("triton") else "ours"
        if kind not in seen:
            seen[kind] = patch_language(function)
        return seen[kind]

    patch.setattr(interpreter, "_patch_lang", once)
    patch.setattr(
        interpreter.GridExecutor,
        "__call__",
        lambda *args, **kwargs: seen.clear() or launch(*args, **kwargs),
    )


def skip_unread_overflow_checks(patch):
    """The interpreter checks each integer operation, but reads the result only when debugging."""
    from triton.runtime.interpreter import interpreter_builder as builder

    options = dataclasses.replace(builder.options, sanitize_overflow=builder.options.debug)
    patch.setattr(builder, "options", options)
