"""The machine code of the kernels. --exhaustive compiles every one for every target."""

import json
import os
import subprocess
import sys

import pytest

from tests.support import ROOT, needs_triton

pytestmark = [needs_triton, pytest.mark.xdist_group("compiling")]
EVERYTHING = ["sm_80,sm_90,gfx942", "float32,bfloat16,float16"]
SAMPLE = ["sm_80,sm_90,gfx942", "bfloat16,float32", "auto-sstm"]
UPDATES = ("scale", "sgd", "sstm")


@pytest.fixture(scope="module")
def kernels(request):
    wanted = EVERYTHING if request.config.getoption("exhaustive") else SAMPLE
    command = [sys.executable, "-m", "tests.triton.compile_kernels", *wanted]
    output = subprocess.check_output(command, cwd=ROOT, env={**os.environ, "TRITON_INTERPRET": "0"})
    found = list(map(json.loads, output.splitlines()))
    names = {kernel["kernel"] for kernel in found}
    assert {"check_distance", "measure", "merge", "decide", "sstm"} <= names
    return found


def test_no_kernel_spills_or_has_an_atomic(kernels):
    assert [kernel for kernel in kernels if kernel["spilled_bytes"] or kernel["atomics"]] == []


def test_elements_are_read_and_written_128_bits_at_a_time(kernels):
    for kernel in kernels:
        assert kernel["wide_loads"] or kernel["kernel"] not in ("measure", *UPDATES), kernel
        assert kernel["wide_stores"] or kernel["kernel"] not in UPDATES, kernel


def test_an_update_has_no_barrier_and_keeps_512_threads_resident(kernels):
    for kernel in (kernel for kernel in kernels if kernel["kernel"] in UPDATES):
        assert not kernel["barriers"], kernel
        assert kernel["target"] == "gfx942" or kernel["resident_threads"] >= 512, kernel


def test_the_check_at_first_use_runs_every_kernel_that_a_step_runs(kernels):
    assert [kernel for kernel in kernels if not kernel["is_checked"]] == []


def test_more_groups_and_idle_frozen_or_late_tensors_compile_nothing(kernels):
    assert [kernel for kernel in kernels if not kernel["in_first_step"]] == []
