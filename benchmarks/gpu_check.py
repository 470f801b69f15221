"""Run the tests that use a GPU, time the steps on it, and write a report to paste into an issue."""

import argparse
import importlib
import platform
import subprocess
import sys
from pathlib import Path

import torch

TESTS = ["pytest", "-q", "--tb=line", "-k", "cuda or triton", "tests"]
TIMINGS = ["benchmarks.speed", "--device", "cuda", "--only", "steps", "host", "compiling"]
LINES_KEPT = 60  # of each command's output, from its end


def describe_machine() -> str:
    """Return the GPU and the versions that matter."""
    try:
        triton = importlib.import_module("triton").__version__
    except ImportError:
        triton = "not installed"
    runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    return (
        f"{torch.cuda.get_device_name()}, {runtime}, torch {torch.__version__}, Triton {triton}, "
        f"Python {platform.python_version()}, {platform.system()}"
    )


def run_section(title: str, module: list[str]) -> tuple[str, bool]:
    """Run a module, and return its part of the report and whether it succeeded."""
    print(f"{title}...", file=sys.stderr, flush=True)
    done = subprocess.run([sys.executable, "-m", *module], capture_output=True, text=True)
    output = done.stdout + (done.stderr if done.returncode else "")
    tail = "\n".join(output.splitlines()[-LINES_KEPT:])
    verdict = "FAILED" if done.returncode else "done"
    return f"## {title}: {verdict}\n\n```text\n{tail}\n```\n", not done.returncode


def main() -> None:
    """Print the report and save it. The exit status says whether every part succeeded."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_check", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs", "gpu-check.md"))
    options = parser.parse_args()
    if not torch.cuda.is_available():
        parser.error("torch sees no CUDA or ROCm device; without one, run `make test-triton`")
    sections = [run_section("Tests", TESTS), run_section("Time of a step", TIMINGS)]
    report = "\n".join([f"# clipopt on {describe_machine()}\n", *(text for text, _ in sections)])
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.write_text(report, encoding="utf-8")
    print(f"{report}\nThis report is in {options.out}.")
    sys.exit(not all(succeeded for _, succeeded in sections))


if __name__ == "__main__":
    main()
