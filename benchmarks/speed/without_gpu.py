"""Running the Triton backend's host code and Triton's compiler on a machine with no GPU.

It needs a process without ``TRITON_INTERPRET``, which Triton reads when it is imported.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

from clipopt._engine import triton_step

TARGETS = {"sm_80": ("cuda", 80, 32), "sm_90": ("cuda", 90, 32), "gfx942": ("hip", "gfx942", 64)}


class Compiled(NamedTuple):
    """A kernel that Triton has compiled, or found in its cache on disk."""

    name: str
    constants: list[Any]
    threads: int  # of one program
    files: dict[str, Path]  # by suffix
    is_checked: bool  # the check at first use ran it before any real step did


@contextmanager
def stand_in_driver(target: str) -> Iterator[list[Compiled]]:
    """Make ``backend="triton"`` treat CPU tensors as a GPU's, and launch nothing."""
    import triton

    compiled: list[Compiled] = []
    is_checking, compare = False, triton_step.compare_with_torch

    def note(*, src: Any, metadata: Any, metadata_group: dict[str, str], **_: Any) -> None:
        files = {Path(name).suffix: Path(path) for name, path in metadata_group.items()}
        threads = metadata["num_warps"] * TARGETS[target][2]
        compiled.append(Compiled(src.name, [*src.constants.values()], threads, files, is_checking))

    def check(*arguments: Any) -> None:
        nonlocal is_checking
        is_checking = True
        with suppress(ArithmeticError):  # no kernel has run, so the results differ
            compare(*arguments)
        is_checking = False

    replacements: dict[str, Any] = {
        "triton.knobs.compilation.listener": note,
        "torch.version.hip": "6" if TARGETS[target][0] == "hip" else None,
        "clipopt._backends.triton.device_type": lambda: "cpu",
        "clipopt._backends.host._is_in_host_memory": lambda tensor: False,
        "clipopt._engine.step.can_wait_for": lambda flag: False,  # no kernel writes the flags
        "clipopt._engine.triton_step.compare_with_torch": check,
        "clipopt._engine.triton_step._CHECKED": set(),
    }
    triton.runtime.driver.set_active(_driver(target))
    with ExitStack() as stack:
        for name, replacement in replacements.items():
            stack.enter_context(patch(name, replacement))
        yield compiled


def _driver(target: str) -> Any:
    from triton.backends.compiler import GPUTarget

    module, function, registers, spills, most_threads = 1, 1, 0, 0, 1024
    return SimpleNamespace(
        # Triton keeps compiled kernels for each device, so each target must be another.
        get_current_device=lambda: list(TARGETS).index(target),
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget(*TARGETS[target]),
        launcher_cls=lambda source, metadata: lambda *arguments: None,
        utils=SimpleNamespace(
            get_device_properties=lambda device: {"max_shared_mem": 2**16},
            load_binary=lambda *binary: (module, function, registers, spills, most_threads),
            unload_module=lambda module: None,
        ),
    )
