"""Compile, with no GPU, each kernel that some optimizers launch, and print facts as JSON.

    python -m tests.triton.compile_kernels sm_80,gfx942 float32,bfloat16 auto-sstm sgd

It needs a process without TRITON_INTERPRET, which Triton reads when it is imported.
"""

import json
import re
import subprocess
import sys
import tempfile
from unittest.mock import patch

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from clipopt._backends.triton import launcher
from tests.triton.support import OPTIMIZERS, late_and_idle_step

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
POINTERS = {torch.int64: "*i64", torch.float32: "*fp32"}


def launches_of(name, dtype):
    """Return the source of each kernel of a step, for the arguments that it is given."""
    found = {}

    def record(kernel, programs, arguments):
        signature, constants, attributes = {}, {}, {}
        for at, argument in enumerate(kernel.arg_names):
            value = arguments[argument]
            if torch.is_tensor(value):
                assert value.data_ptr() % 16 == 0, argument
                signature[argument] = POINTERS[value.dtype]
                attributes[at,] = [["tt.divisibility", 16]]
            else:
                signature[argument], constants[argument] = "constexpr", value
        source = ASTSource(kernel, signature, constants, attributes)
        found[source.hash()] = source

    with (
        patch.object(launcher, "_launch", record),
        patch("clipopt._backends.triton.device_type", lambda: "cpu"),
        patch("clipopt._optim.triton_step.compare_with_torch"),
    ):
        late_and_idle_step(OPTIMIZERS[name], dtype)
    return found


def facts_of(source, target):
    dtype = next(iter(source.constants.values()), None)
    options = launcher.compiler_options(dtype, TARGETS[target].warp_size)
    kernel = triton.compile(source, target=TARGETS[target], options=options)
    if target.startswith("gfx"):
        code = kernel.asm["amdgcn"]
        registers = int(re.search(r"\.vgpr_count:\s+(\d+)", code)[1])
        spilled = int(re.search(r"\.private_segment_fixed_size:\s+(\d+)", code)[1])
        wide = [
            len(re.findall(rf"(?:global|buffer)_{it}_dwordx4", code)) for it in ("load", "store")
        ]
    else:
        code = kernel.asm["ptx"]
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(kernel.asm["cubin"])
            file.flush()
            command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
            usage = subprocess.check_output(command, text=True)
        registers = int(re.search(r"REG:(\d+)", usage)[1])
        spilled = sum(int(re.search(rf"{it}:(\d+)", usage)[1]) for it in ("STACK", "LOCAL"))
        wide = [len(re.findall(rf"{it}\.global\S*\.v4\.[bf]32", code)) for it in ("ld", "st")]
    return {
        "kernel": source.name,
        "target": target,
        "dtype": str(dtype),
        "registers": registers,
        "spilled_bytes": spilled,
        "wide_loads": wide[0],
        "wide_stores": wide[1],
        "atomics": len(re.findall(r"\batom\.|_atomic_", code)),
    }


def main(targets, dtypes, *names):
    sources = {}
    for name in names or OPTIMIZERS:
        for dtype in dtypes.split(","):
            sources |= launches_of(name, getattr(torch, dtype))
    for source in sources.values():
        for target in targets.split(","):
            print(json.dumps(facts_of(source, target)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
