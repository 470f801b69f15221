"""That each optimizer takes the fused kernels with its default backend, and agrees with the CPU."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import clipopt

# Several chunks with a tail, a matrix to whiten, a vector, a scalar and an empty tensor.
SHAPES = [(70_001,), (48, 33), (5,), (), (0,)]
STEPS = 12
# Of the distance that a tensor has moved.
TOLERANCES = {torch.float32: 2e-3, torch.bfloat16: 5e-2}


def _clipper(params: list[Tensor], **options: Any) -> Any:
    return clipopt.GradientClipper(torch.optim.SGD(params, 0.1), **options)


OPTIMIZERS: dict[str, Callable[..., Any]] = {
    "AutoSSTM": partial(clipopt.AutoSSTM, weight_decay=0.01),
    "AutoSSTM, matrix": partial(clipopt.AutoSSTM, precondition="matrix"),
    "GradientClipper": _clipper,
    "ClippedSGD": partial(clipopt.ClippedSGD, lr=0.1, clip=5.0, momentum=0.9),
    "ClippedSSTM": clipopt.ClippedSSTM,
    "RestartedClippedSGD": partial(clipopt.RestartedClippedSGD, lr=0.1, restart_every=5),
    "RestartedClippedSSTM": partial(
        clipopt.RestartedClippedSSTM, lr=0.1, clip=1.0, restart_every=5
    ),
    "HolderSSTM": partial(clipopt.HolderSSTM, lr=0.1, nu=0.5, clip=1.0),
}


def require_kernels(optimizer: Any, device: str) -> None:
    """Raise if the last step fell back to torch's operations."""
    found = getattr(clipopt.find_clipping(optimizer), "active_backend", None)
    wanted = "fused" if device == "cpu" else "triton"
    if found != wanted:
        raise AssertionError(f"the step took the backend {found!r}, and not {wanted!r}")


def agree(device: str, name: str) -> None:
    """Compare a few steps with those of the torch backend on the CPU."""
    for dtype, tolerance in TOLERANCES.items():
        moves, optimizer = _train(name, device, dtype, "auto")
        require_kernels(optimizer, device)
        expected, reference = _train(name, "cpu", dtype, "torch")
        error = float((moves - expected).norm() / expected.norm())
        print(f"{dtype}: {optimizer.active_backend}, off the CPU's move by {error:.1e} of it")
        if not error <= tolerance:
            raise AssertionError(f"that is over {tolerance}")
        for count in ("steps", "skipped_steps", "clipped_steps", "stage"):
            if getattr(optimizer.stats, count) != getattr(reference.stats, count):
                raise AssertionError(f"{count} differs: {optimizer.stats} and {reference.stats}")


def launch_every_kernel(device: str) -> None:
    """Step with each of the three updates, for compute-sanitizer to watch."""
    for name in ("AutoSSTM", "RestartedClippedSGD", "GradientClipper"):
        for dtype in TOLERANCES:
            require_kernels(_train(name, device, dtype, "auto")[1], device)
        print(name, "has run")


def _train(name: str, device: str, dtype: torch.dtype, backend: str) -> tuple[Tensor, Any]:
    """Return how far each weight has moved, in steps that have a spike and a NaN."""
    draw = partial(torch.randn, generator=torch.Generator().manual_seed(0))
    # Small weights, or bfloat16 would round their moves away.
    starts = [(0.01 * draw(shape)).to(dtype) for shape in SHAPES]
    params = [start.to(device, copy=True).requires_grad_() for start in starts]
    drifts, optimizer = list(map(draw, SHAPES)), OPTIMIZERS[name](params, backend=backend)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "clipopt skipped a step")
        for step in range(STEPS):
            size = {6: 100.0, 8: math.nan}.get(step, 1.0)
            for param, drift in zip(params, drifts, strict=True):
                param.grad = (size * (drift + draw(drift.shape))).to(device, dtype)
            optimizer.step()
        optimizer.state_dict()  # on a GPU, this is where the skip is first seen
    pairs = zip(params, starts, strict=True)
    moves = [(param.detach().cpu().float() - start.float()).flatten() for param, start in pairs]
    return torch.cat(moves), optimizer
