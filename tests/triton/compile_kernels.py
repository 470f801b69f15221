"""Compile, with no GPU, each kernel that some optimizers launch, and print facts as JSON.

python -m tests.triton.compile_kernels sm_80,gfx942 float32,bfloat16 auto-sstm sgd
"""

import json
import re
import subprocess
import sys
from itertools import product

import torch
import triton

from benchmarks.speed.without_gpu import stand_in_driver
from tests.support import set_scalars
from tests.triton.support import OPTIMIZERS

REGISTERS_OF_A_MULTIPROCESSOR = 65536


def train(build, dtypes, groups, steps):
    """Layers come and go at random, one of them is frozen at first, and one is never used."""
    params = [
        [torch.ones(3, dtype=dtype, requires_grad=True) for dtype in dtypes for _ in range(4)]
        for _ in range(groups)
    ]
    optimizer = build([{"params": group, "lr": 1 / (i + 1)} for i, group in enumerate(params)])
    for step in range(steps):
        for group in params:
            group[1].requires_grad_(step > 55)
            for i, param in enumerate(group[:-1]):
                is_used = param.requires_grad and (i % 4 == 0 or torch.rand(()) < 0.7)
                param.grad = torch.ones_like(param) if is_used else None
        optimizer.step()
        set_scalars(optimizer, steps=step + 1)  # as the deciding kernel would


def facts_of_nvidia(kernel):
    code = kernel.files[".ptx"].read_text()
    tool = triton.knobs.nvidia.cuobjdump.path
    usage = subprocess.check_output([tool, "-res-usage", kernel.files[".cubin"]], text=True)
    used = {name: int(count) for name, count in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}
    allocated = (used["REG"] + 7) // 8 * 8 * kernel.threads
    return {
        "registers": used["REG"],
        "resident_threads": min(REGISTERS_OF_A_MULTIPROCESSOR // allocated * kernel.threads, 2048),
        "spilled_bytes": used["STACK"] + used["LOCAL"],
        "wide_loads": len(re.findall(r"ld\.global\S*\.v4\.[bf]32", code)),
        "wide_stores": len(re.findall(r"st\.global\S*\.v4\.[bf]32", code)),
        "barriers": len(re.findall(r"\bbar(rier)?\.", code)),
        "atomics": len(re.findall(r"\batom\.", code)),
    }


def facts_of_amd(kernel):
    code = kernel.files[".amdgcn"].read_text()
    return {
        "registers": int(re.search(r"\.vgpr_count:\s+(\d+)", code)[1]),
        "spilled_bytes": int(re.search(r"\.private_segment_fixed_size:\s+(\d+)", code)[1]),
        "wide_loads": len(re.findall(r"_load_dwordx4", code)),
        "wide_stores": len(re.findall(r"_store_dwordx4", code)),
        "barriers": code.count("s_barrier"),
        "atomics": code.count("_atomic_"),
    }


def main(targets, dtypes, *names):
    torch.manual_seed(0)
    dtypes = [getattr(torch, dtype) for dtype in dtypes.split(",")]
    for target, name in product(targets.split(","), names or OPTIMIZERS):

        def build(params, name=name):
            return OPTIMIZERS[name](params, backend="triton")

        with stand_in_driver(target) as compiled:
            train(build, dtypes, groups=1, steps=1)
            in_first_step = len(compiled)
            train(build, dtypes[::-1], groups=5, steps=70)
        for i, kernel in enumerate(compiled):
            facts = (facts_of_amd if target.startswith("gfx") else facts_of_nvidia)(kernel)
            facts |= {"kernel": kernel.name, "target": target, "constants": str(kernel.constants)}
            facts |= {"is_checked": kernel.is_checked, "in_first_step": i < in_first_step}
            print(json.dumps(facts), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
