"""What a GPU step costs the host: its Python at each step, and compiling at the first.

The tensors are tiny, so a GPU keeps up. With no GPU, both contenders' kernels are left out.
"""

import argparse
import os
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import count, product
from multiprocessing import get_context
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from benchmarks.harness import markdown_table
from benchmarks.speed.contenders import ADAMW, Params, Step, clipped, make_params
from benchmarks.speed.timing import interleaved
from benchmarks.speed.without_gpu import stand_in_driver
from clipopt import AutoSSTM

CASES = ("plain", "one frozen", "channels_last", "FSDP2", "changing gradients")
COUNTS = (150, 600, 2000)


def host_times(options: argparse.Namespace) -> str:
    """Return the host's time for `AutoSSTM`'s step, over that for clipping and fused AdamW."""
    rows = []
    with _second_rank(), _no_kernels() if options.device == "cpu" else nullcontext():
        for case in CASES:
            rows.append([case])
            for tensors in COUNTS:
                builders: dict[str, Any] = {"AdamW": partial(clipped, ADAMW), "ours": _auto_sstm}
                steps = {
                    name: _step_of(build, _params(case, tensors, options.device), case)
                    for name, build in builders.items()
                }
                seconds, ratio = interleaved(steps, 4, 5 * options.rounds, options.device)["ours"]
                rows[-1].append(f"{ratio:.2f} ({1000 * seconds:.1f} ms)")
    return markdown_table(["host time", *(f"{tensors:,} tensors" for tensors in COUNTS)], rows)


def compile_times(options: argparse.Namespace) -> str:
    """Return the time of a first step with an empty cache, each in a new process."""
    rows = []
    for groups, dtypes in (1, ["float32"]), (8, ["float32"]), (8, ["float32", "bfloat16"]):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            seconds = pool.submit(_first_step, groups, dtypes, options.device).result()
        rows.append([groups, ", ".join(dtypes), f"{seconds:.1f}"])
    return markdown_table(["groups", "dtypes", "seconds to compile and check"], rows)


def _first_step(groups: int, dtypes: list[str], device: str) -> float:
    with tempfile.TemporaryDirectory() as os.environ["TRITON_CACHE_DIR"]:
        listed = [
            {
                "params": make_params([(4,)], device, getattr(torch, dtype)),
                "weight_decay": 0.1 * (i % 2),
                "maximize": i % 4 > 1,
            }
            for i, dtype in product(range(groups), dtypes)
        ]
        with stand_in_driver("sm_90") if device == "cpu" else nullcontext():
            optimizer, began = AutoSSTM(listed, backend="triton"), time.perf_counter()
            optimizer.step()
            return time.perf_counter() - began


def _auto_sstm(params: Params) -> Step:
    return AutoSSTM(params, backend="triton").step


def _params(case: str, tensors: int, device: str) -> Params:
    layout = torch.channels_last if case == "channels_last" else torch.contiguous_format
    values = [
        torch.rand(2, 2, 2, 2, device=device).to(memory_format=layout) for _ in range(tensors)
    ]
    if case == "FSDP2":
        from torch.distributed.tensor import DTensor, Shard, init_device_mesh

        mesh = init_device_mesh(torch.device(device).type, (2,))
        values = [DTensor.from_local(shard, mesh, [Shard(0)]) for shard in values]
    params: Params = list(map(torch.nn.Parameter, values))
    params[0].requires_grad_(case != "one frozen")
    for param in params:
        param.grad = torch.ones_like(param) if param.requires_grad else None
    return params


def _step_of(build: Callable[[Params], Step], params: Params, case: str) -> Step:
    step, turns = build(params), count()
    step()

    def without_another_gradient() -> None:
        idle = params[next(turns) % len(params)]
        grad, idle.grad = idle.grad, None
        step()
        idle.grad = grad

    return without_another_gradient if case == "changing gradients" else step


@contextmanager
def _second_rank() -> Iterator[None]:
    """Join a group whose collectives return at once."""
    from torch.testing._internal.distributed.fake_pg import FakeStore

    dist.init_process_group("fake", rank=0, world_size=2, store=FakeStore())
    try:
        yield
    finally:
        dist.destroy_process_group()


@contextmanager
def _no_kernels() -> Iterator[None]:
    """On a CPU, torch's operations on lists loop over the tensors. On a GPU each is one launch."""

    def nothing(*args: Any, **kwargs: Any) -> None:
        return None

    def norms(tensors: list[Tensor], *args: Any, **kwargs: Any) -> list[Tensor]:
        return list(torch.ones(len(tensors)).unbind())

    library = torch.library.Library("aten", "IMPL")  # its kernels last as long as it does
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of overriding a kernel
        for name in ("_fused_adamw_", "_foreach_add_.Scalar", "_foreach_mul_.Tensor"):
            library.impl(name, nothing, "CPU")
        library.impl("_foreach_norm.Scalar", norms, "CPU")
    with stand_in_driver("sm_90"):
        yield
