"""The machine code of the kernels. SUITE=all compiles every one for every target."""

import json
import os
import subprocess
import sys

from tests.sampling import RUNS_ALL
from tests.support import ROOT, needs_triton

EVERYTHING = ["sm_80,sm_90,gfx942", "float32,bfloat16,float16"]
SAMPLE = ["sm_80,gfx942", "float32", "auto-sstm"]
ELEMENTWISE = ("measure", "scale", "sgd", "sstm")


@needs_triton
def test_the_kernels_compile_to_wide_accesses_with_no_spill_and_no_atomic():
    wanted = EVERYTHING if RUNS_ALL else SAMPLE
    command = [sys.executable, "-m", "tests.triton.compile_kernels", *wanted]
    output = subprocess.check_output(command, cwd=ROOT, env={**os.environ, "TRITON_INTERPRET": "0"})
    kernels = list(map(json.loads, output.splitlines()))
    assert {"check_distance", "measure", "merge", "decide", "sstm"} <= {
        it["kernel"] for it in kernels
    }
    assert [it for it in kernels if it["spilled_bytes"] or it["atomics"]] == []
    for kernel in (it for it in kernels if it["kernel"] in ELEMENTWISE):
        assert kernel["wide_loads"], kernel
        assert kernel["wide_stores"] or kernel["kernel"] == "measure", kernel
