"""Check clipopt on a GPU, from a bare checkout and with no network."""

import argparse
import platform
import signal
import sys
import time
from importlib import metadata, util
from pathlib import Path

import torch

from benchmarks.gpu_check.running import run_stage
from benchmarks.gpu_check.stages import CALLS, stages_for

REHEARSAL = "A rehearsal on a CPU at tiny sizes. It is no GPU result."
REHEARSAL_SLOWDOWN = 5  # its time limits are this many times longer


def describe_machine(rehearses: bool) -> str:
    """Return the card and the versions that matter."""
    triton = metadata.version("triton") if util.find_spec("triton") else "not installed"
    versions = f"torch {torch.__version__}, Triton {triton}, Python {platform.python_version()}."
    if rehearses:
        return f"{REHEARSAL} {versions}"
    runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    return f"{torch.cuda.get_device_name()}, {runtime}, {versions}"


def main() -> None:
    """Run the chosen stages. The exit status says whether all that ran have passed."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_check", description=__doc__)
    add, choice = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    choice("--call", type=int, choices=CALLS, help="the stages of one call; default: both")
    choice("--stages", nargs="+", choices=[name for call in CALLS.values() for name in call])
    add("--seconds", type=float, help="each stage's time limit, in place of its own")
    add("--out", type=Path, default=Path("runs", "gpu-check"), help="gets a file for each stage")
    add("--rehearse", action="store_true", help="run on a CPU, at tiny sizes")
    options = parser.parse_args()
    if not options.rehearse and not torch.cuda.is_available():
        parser.error("torch sees no CUDA or ROCm device; --rehearse runs without one")
    stages = stages_for("cpu" if options.rehearse else "cuda", tiny=options.rehearse)
    names = options.stages or CALLS.get(options.call) or [*CALLS[1], *CALLS[2]]
    machine = describe_machine(options.rehearse)
    print(machine, flush=True)
    # A shell ignores Ctrl-C for a command in the background, and the checks would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    options.out.mkdir(parents=True, exist_ok=True)
    deadline, verdicts = time.monotonic(), {}
    for name in dict.fromkeys(["build", *names]):
        # Time that a stage leaves goes to the next.
        own = stages[name].seconds * (REHEARSAL_SLOWDOWN if options.rehearse else 1)
        deadline += own if options.seconds is None or name == "build" else options.seconds
        verdicts[name] = run_stage(stages[name], deadline, options.out / f"{name}.md", machine)
    print(f"\n{machine}", *(f"{name}: {verdict}" for name, verdict in verdicts.items()), sep="\n")
    print(f"The results are in {options.out}.")
    sys.exit(not all(verdict.is_good for verdict in verdicts.values()))


if __name__ == "__main__":
    main()
