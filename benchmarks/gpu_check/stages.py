"""The stages, the most valuable first, and their time limits.

Checks are named as text, so that a package that one of them lacks cannot stop the others.
"""

import sys
from dataclasses import replace
from typing import Any

from benchmarks.gpu_check.running import Check, Stage

# With "build", the limits of each call add up to 470 seconds.
CALLS = {1: ["agreement", "tests", "steps"], 2: ["loops", "scale", "torch-backend-tests"]}

OPTIMIZERS = [
    *("AutoSSTM", "AutoSSTM, matrix", "GradientClipper", "ClippedSGD", "ClippedSSTM"),
    *("RestartedClippedSGD", "RestartedClippedSSTM", "HolderSSTM"),
]
# Every test that uses the device. The others import frameworks that a GPU machine may lack.
TEST_PATHS = ["tests/triton", "tests/optim", "tests/scheduling", "tests/test_monitor.py"]
# The values of these two are the packages that each needs.
MODELS = {"300 LoRA": (), "ResNet-50": ("torchvision",), "GPT-2 small": (), "Llama 1B": ()}
LOOPS = {
    "autocast_with_scaler": (),
    "cuda_graph": (),
    "compiled": (),
    "under_lightning": ("lightning",),
    "under_trainer": ("transformers", "accelerate"),
    "monitored": ("tensorboard", "matplotlib"),
    "matrices_in_tf32": (),
}
# Contenders of the convergence benchmark, each with its peak rate.
PRETRAINING = [
    *(("AutoSSTM", None), ("AdamW", 1e-3), ("AutoSSTM, matrix", None)),
    *(("Muon", 3e-3), ("AdamW", 3e-4), ("AdamW", 3e-3)),
]
FOR_BENCHMARKS = ("scipy", "tqdm")
ONE_THREAD = {"OMP_NUM_THREADS": "1"}


def call(name: str, function: str, *arguments: Any, needs: tuple[str, ...] = ()) -> Check:
    """Return the check that calls a function of this package in a new process."""
    code = f"from {__package__} import {function.partition('.')[0]}; {function}(*{arguments!r})"
    return Check(name, [sys.executable, "-c", code], needs, ONE_THREAD)


def stages_for(device: str, tiny: bool) -> dict[str, Stage]:
    """Return every stage. A rehearsal is tiny, and on the CPU."""
    agreeing = [call(name, "agreement.agree", device, name) for name in OPTIMIZERS]
    loops = [call(name, f"loops.{name}", device, needs=needs) for name, needs in LOOPS.items()]
    timings = []
    for family in ("diagonal", "matrix"):
        for model, needs in list(MODELS.items())[: 1 if tiny else None]:
            arguments, needs = (device, tiny, model, family), (*needs, *FOR_BENCHMARKS)
            timings.append(call(f"{model}, {family}", "steps.time_steps", *arguments, needs=needs))
    runs = []
    for index, (contender, lr) in enumerate(PRETRAINING[: 4 if tiny else None]):
        name = contender if lr is None else f"{contender} at {lr:g}"
        run = call(name, "scale.pretrain", device, tiny, contender, lr, needs=FOR_BENCHMARKS)
        # A run may take a few times its even share, but not all the time.
        runs.append(replace(run, time_share=min(2.5 / (len(PRETRAINING) - index), 1.0)))
    return {
        "build": Stage(45, [call("C kernels", "building.build_kernels")]),
        "agreement": Stage(65, agreeing, is_parallel=True),
        "tests": Stage(210, [_tests(tiny, "triton and not test_compiling")]),
        "steps": Stage(150, timings),
        "loops": Stage(115, [*_sanitized(device), *loops], is_parallel=True),
        "scale": Stage(220, runs),
        "torch-backend-tests": Stage(90, [_tests(tiny, f"{device} and not triton")]),
    }


def _tests(tiny: bool, selection: str) -> Check:
    if tiny:
        selection = f"({selection}) and (test_importing_the_package or test_sparse_gradients_stay)"
    options = ["-q", "--tb=short", "-ra", "-p", "no:cacheprovider", "-k", selection]
    options += ["-n", "1" if tiny else "logical", "--dist", "loadgroup"]
    options += ["--continue-on-collection-errors", "-o", "faulthandler_timeout=100"]
    command = [sys.executable, "-m", "pytest", *options, *TEST_PATHS]
    return Check("pytest", command, ("pytest", "xdist", "hypothesis"), ONE_THREAD)


def _sanitized(device: str) -> list[Check]:
    """Without torch's cache of memory, an access past a tensor's end is one past an allocation."""
    environment = {**ONE_THREAD, "PYTORCH_NO_CUDA_MEMORY_CACHING": "1"}
    plain = call("compute-sanitizer", "agreement.launch_every_kernel", device)
    if device == "cpu":
        return [plain]
    return [
        replace(
            plain,
            name=f"compute-sanitizer {tool}",
            command=["compute-sanitizer", "--tool", tool, "--error-exitcode", "1", *plain.command],
            environment=environment,
        )
        for tool in ("memcheck", "racecheck")
    ]
