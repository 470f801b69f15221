"""A pytest plugin that runs the kernels through Triton's interpreter, at 10 steps a second."""

import os

import numpy as np
import pytest

from tests.support import INTERPRETED
from tests.triton.faster_interpreter import speed_up_interpreter

MOST_STEPS = 150

if INTERPRETED:
    os.environ["TRITON_INTERPRET"] = "1"


@pytest.fixture(autouse=True)
def _interpreter(request):
    if not (INTERPRETED and "triton" in request.node.nodeid):
        yield
        return
    from clipopt._backends.triton import launcher

    speed_up_interpreter()
    launch, steps = launcher.Launcher.measure, iter(range(MOST_STEPS))

    def limited(*args):
        if next(steps, None) is None:
            pytest.fail("this is too long for the interpreter; mark the test many_steps")
        launch(*args)

    # A GPU computes lanes that are masked out too, and says nothing of their overflows.
    with pytest.MonkeyPatch.context() as patch, np.errstate(all="ignore"):
        patch.setattr(launcher.Launcher, "measure", limited)
        yield
