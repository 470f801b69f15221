"""Time the steps, and print the tables of docs/benchmarks.md."""

import argparse
import random
import tempfile
import tracemalloc
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import torch
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

import clipopt
from benchmarks.harness import markdown_table
from benchmarks.speed.contenders import FAMILIES, MODELS, make_params, past_the_start
from benchmarks.speed.counting import cost_of
from benchmarks.speed.growth import growth
from benchmarks.speed.host import compile_times, host_times
from benchmarks.speed.matrices import matrix_costs, small_gpt_times
from benchmarks.speed.matrix_sizes import matrix_sizes
from benchmarks.speed.timing import interleaved
from clipopt.datasets import load_libsvm
from clipopt.integrations.tensorboard import TensorBoardMonitor

A9A_ROWS = 32_561


def step_times(options: argparse.Namespace) -> str:
    """Return each step's time over its family's baseline."""
    cells: dict[str, list[str]] = {name: [] for family in FAMILIES for name in family}
    for model in tqdm(options.models, "steps", disable=None):
        shapes, repeats = MODELS[model]
        for family in FAMILIES:
            params = partial(make_params, shapes(), options.device, getattr(torch, options.dtype))
            steps = {name: build(params()) for name, build in family.items()}
            found = interleaved(steps, repeats, options.rounds, options.device)
            del steps  # or two families would be in memory at once
            for index, (name, (seconds, ratio)) in enumerate(found.items()):
                cells[name].append(f"{ratio:.2f}" if index else f"**{1000 * seconds:.3g} ms**")
    return markdown_table(["step", *options.models], ([name, *row] for name, row in cells.items()))


def state_bytes(options: argparse.Namespace) -> str:
    """Return the bytes of state for each parameter."""
    configurations: dict[str, Any] = {
        "ClippedSGD": clipopt.ClippedSGD,
        "ClippedSGD, momentum": partial(clipopt.ClippedSGD, momentum=0.9),
        "ClippedSGD, average; RestartedClippedSGD": partial(clipopt.ClippedSGD, average=True),
        "either SSTM, fixed": partial(clipopt.ClippedSSTM, clip=1.0),
        "either SSTM, auto": clipopt.ClippedSSTM,
        "either SSTM, precondition": partial(clipopt.ClippedSSTM, precondition=True),
        "AutoSSTM": clipopt.AutoSSTM,
        "AdamW": torch.optim.AdamW,
    }

    def measure(build: Any, dtype: torch.dtype) -> int:
        params = make_params([(10_000,)], options.device, dtype)
        optimizer = build(params)
        optimizer.step()
        held = optimizer.state[params[0]].values()
        return round(sum(value.nbytes for value in held if torch.is_tensor(value)) / 10_000)

    dtypes = torch.float32, torch.bfloat16
    rows = [
        [name, *(measure(build, dtype) for dtype in dtypes)]
        for name, build in configurations.items()
    ]
    return markdown_table(["bytes of state for each parameter", "float32", "bfloat16"], rows)


def device_costs(options: argparse.Namespace) -> str:
    """Return what the torch backend asks of a device in a step of GPT-2 small, and of Swin-T."""
    configurations: dict[str, Any] = {
        "ClippedSGD, momentum": partial(clipopt.ClippedSGD, momentum=0.9),
        "ClippedSSTM, fixed": partial(clipopt.ClippedSSTM, clip=1.0),
        "ClippedSSTM, precondition, tensor": partial(
            clipopt.ClippedSSTM, precondition=True, clip_mode="tensor"
        ),
        "AutoSSTM": clipopt.AutoSSTM,
    }
    rows = []
    for model, name in [*product(["GPT-2 small"], configurations), ("Swin-T", "AutoSSTM")]:
        build, params = configurations[name], make_params(MODELS[model][0](), "meta")
        step = past_the_start(build(params)).step
        edited = cost_of(step, params, 3)  # the steps after a change to the record expect edits
        usual = cost_of(step, params, 16)
        peak = max(edited.temporary_bytes, usual.temporary_bytes) / 2**20
        counts = usual.operations, usual.bytes_per_parameter, edited.bytes_per_parameter, peak
        rows.append([model, name, *(f"{count:.0f}" for count in counts)])
    header = ["", "", "operations", "bytes", "bytes with edits", "temporaries, MiB"]
    return markdown_table(header, rows)


def monitor_cost(options: argparse.Namespace) -> str:
    """Return the step of a ResNet-50 with the monitor, over the step without.

    It attaches and writes every 16 steps, so that turns are short and drift cancels.
    """
    params = make_params(MODELS["ResNet-50"][0](), options.device)
    optimizer = past_the_start(clipopt.ClippedSSTM(params))
    with tempfile.TemporaryDirectory() as folder, SummaryWriter(folder) as writer:

        def bare() -> None:
            for _ in range(16):
                optimizer.step()

        def monitored() -> None:
            with TensorBoardMonitor(optimizer, writer):
                bare()

        found = interleaved(
            {"bare": bare, "monitored": monitored}, 1, 5 * options.rounds, options.device
        )
    return (
        f"ResNet-50's step with the monitor, over the step without: {found['monitored'][1]:.3f}\n"
    )


def reading_cost(options: argparse.Namespace) -> str:
    """Return the cost of reading a file shaped like a9a, and of one ten times as long."""
    draw = random.Random(0).sample
    rows = (sorted(draw(range(1, 124), 14)) for _ in range(A9A_ROWS))
    text = "".join(f"{row[0] % 2} {' '.join(f'{i}:1' for i in row)}\n" for row in rows)
    with tempfile.TemporaryDirectory() as folder:
        loads, peaks = {}, []
        for copies in (1, 10):
            Path(folder, str(copies)).write_text(text * copies)
            loads[str(copies)] = partial(load_libsvm, Path(folder, str(copies)))
        found = interleaved(dict(loads), 1, 1)
        for load in loads.values():
            tracemalloc.start()
            features, _ = load()
            peaks.append(tracemalloc.get_traced_memory()[1] + features.nbytes)
            tracemalloc.stop()
    return (
        f"Reading {A9A_ROWS:,} rows takes {found['1'][0]:.2f} s. Ten times the rows take "
        f"{found['10'][1]:.1f} times the time and {peaks[1] / peaks[0]:.1f} times the memory.\n"
    )


PARTS = {
    "steps": step_times,
    "host": host_times,
    "compiling": compile_times,
    "growth": growth,
    "state": state_bytes,
    "counts": device_costs,
    "monitor": monitor_cost,
    "reading": reading_cost,
    "matrix": matrix_costs,
    "matrix-sizes": matrix_sizes,
    "matrix-loop": small_gpt_times,
}


def main() -> None:
    """Run the chosen parts."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument(
        "--dtype", choices=["float32", "float64", "bfloat16", "float16"], default="float32"
    )
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("torch sees no CUDA device")
    fused = "built" if clipopt.fused_available() else "missing"
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, fused backend {fused}\n")
    for part in options.only:
        print(PARTS[part](options), flush=True)


if __name__ == "__main__":
    main()
