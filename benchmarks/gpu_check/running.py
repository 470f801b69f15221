"""Running a stage's checks, each in its own process, so that a crash or a hang costs only one."""

import os
import shutil
import signal
import subprocess
import threading
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
# Before its limit a check gets a Ctrl-C, on which pytest prints the failures that it has so far.
GRACE_SECONDS = 8.0
PASSED, FAILED, TIMED_OUT, SKIPPED = "passed", "failed", "out of time", "skipped"
_RUNNING: set[subprocess.Popen[str]] = set()


@dataclass(frozen=True)
class Check:
    """A command, and the packages that it needs."""

    name: str
    command: list[str]
    needs: tuple[str, ...] = ()
    environment: Mapping[str, str] = field(default_factory=dict)
    time_share: float = 1.0  # of the time that the stage has left when it starts

    def missing(self) -> list[str]:
        """Return the packages and the program that this machine lacks."""
        packages = [name for name in self.needs if find_spec(name) is None]
        return packages + [self.command[0]] * (shutil.which(self.command[0]) is None)


@dataclass(frozen=True)
class Stage:
    """Checks with one time limit. Those that measure time must have the GPU to themselves."""

    seconds: float
    checks: list[Check]
    is_parallel: bool = False


class Verdict(dict[str, str]):
    """The outcome of each check."""

    @property
    def is_good(self) -> bool:
        """Whether every check that could run has passed."""
        return {FAILED, TIMED_OUT}.isdisjoint(self.values())

    def __str__(self) -> str:
        parts = [f"{list(self.values()).count(PASSED)} {PASSED}"]
        for outcome in (FAILED, TIMED_OUT, SKIPPED):
            if names := [name for name in self if self[name] == outcome]:
                parts.append(f"{outcome}: {', '.join(names)}")
        return "; ".join(parts)


def run_stage(stage: Stage, deadline: float, report: Path, machine: str) -> Verdict:
    """Run the checks until a time of ``time.monotonic``. Each adds to the report as it ends."""
    verdict, lock = Verdict(), threading.Lock()
    report.write_text(f"# {report.stem}\n\n{machine}\n", encoding="utf-8")

    def run_and_report(check: Check) -> None:
        began = time.monotonic()
        label = f"[{report.stem}: {check.name}]"
        outcome, output = _run(check, (deadline - began) * check.time_share, label)
        took = f"{outcome} ({time.monotonic() - began:.0f} s)"
        with lock, report.open("a", encoding="utf-8") as file:
            verdict[check.name] = outcome
            file.write(f"\n## {check.name}: {took}\n\n```text\n{output}```\n")
            print(label, took, flush=True)

    with ThreadPoolExecutor(os.cpu_count() if stage.is_parallel else 1) as pool:
        try:
            list(pool.map(run_and_report, stage.checks))
        finally:  # after a Ctrl-C, which does not reach the checks' process groups
            for process in list(_RUNNING):
                _kill(process)
    return verdict


def _run(check: Check, seconds: float, label: str) -> tuple[str, str]:
    if missing := check.missing():
        print(label, reason := f"it needs {', '.join(missing)}", flush=True)
        return SKIPPED, f"{reason}\n"
    if seconds <= 0:
        return TIMED_OUT, "it was not started\n"
    process = subprocess.Popen(
        check.command,
        cwd=ROOT,
        env={**os.environ, "PYTHONUNBUFFERED": "1", "PYTHONFAULTHANDLER": "1", **check.environment},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
        start_new_session=True,
    )
    _RUNNING.add(process)
    lines: list[str] = []

    def echo() -> None:
        for line in process.stdout or ():
            lines.append(f"{line.rstrip()}\n")
            print(f"{label} {lines[-1]}", end="", flush=True)

    reader = threading.Thread(target=echo, daemon=True)
    reader.start()
    grace = min(GRACE_SECONDS, seconds / 4)
    try:
        outcome = FAILED if process.wait(seconds - grace) else PASSED
    except subprocess.TimeoutExpired:
        outcome = TIMED_OUT
        process.send_signal(signal.SIGINT)
        with suppress(subprocess.TimeoutExpired):
            process.wait(grace)
    finally:
        _kill(process)
    reader.join(1.0)
    return outcome, "".join(lines)


def _kill(process: subprocess.Popen[str]) -> None:
    _RUNNING.discard(process)
    with suppress(ProcessLookupError):  # its workers too, which would keep the GPU busy
        os.killpg(process.pid, signal.SIGKILL)
