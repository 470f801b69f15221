"""The models, and the steps that are timed on them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter, ParameterList

from clipopt import AutoSSTM, ClippedSGD, ClippedSSTM, GradientClipper
from clipopt._engine.records import RUN_COUNTS

Params = list[Tensor]
Step = Callable[[], Any]


def torchvision_shapes(name: str) -> list[tuple[int, ...]]:
    """Return the shapes of a model's parameters."""
    import torchvision

    return [tuple(param.shape) for param in torchvision.models.get_model(name).parameters()]


def gpt2_small_shapes(width: int = 768) -> list[tuple[int, ...]]:
    """Return the shapes of its parameters."""
    layers = [(width, 3 * width), (width, width), (width, 4 * width), (4 * width, width)]
    block = [*layers, *((outputs,) for _, outputs in layers), *[(width,)] * 4]
    return [(50257, width), (1024, width), *block * 12, (width,), (width,)]


# Each model's shapes, and the steps in one timing. One step in 16 measures distance.
MODELS: dict[str, tuple[Callable[[], list[Any]], int]] = {
    "one tensor": (lambda: [(123,)], 512),
    "400 small": (lambda: [(32, 32), (32,)] * 200, 32),
    "300 LoRA": (lambda: [(8, 768), (768, 8)] * 150, 32),
    "MobileNetV3": (partial(torchvision_shapes, "mobilenet_v3_small"), 32),
    "ResNet-50": (partial(torchvision_shapes, "resnet50"), 16),
    "ConvNeXt-T": (partial(torchvision_shapes, "convnext_tiny"), 16),
    "Swin-T": (partial(torchvision_shapes, "swin_t"), 16),
    "GPT-2 small": (gpt2_small_shapes, 16),
}


def past_the_start(optimizer: Any) -> Any:
    """Set the step count past the first steps, which measure distance more often."""
    optimizer.step()
    RUN_COUNTS.write([optimizer._record], {"steps": 1001, "stage": 0, "stage_steps": 1001})
    return optimizer


def _ours(cls: type, params: Params, **options: Any) -> Step:
    return past_the_start(cls(params, **options)).step


def clipped(build: Callable[[Params], Any], params: Params) -> Step:
    """Return the step of ``clip_grad_norm_`` and another optimizer."""
    optimizer = build(params)
    getattr(optimizer, "train", lambda: None)()

    def step() -> None:
        torch.nn.utils.clip_grad_norm_(params, 1.0)
        optimizer.step()

    return step


def _schedule_free(params: Params) -> Any:
    from schedulefree import AdamWScheduleFree

    return AdamWScheduleFree(params)


def _streaming(updated: int, params: Params) -> Step:
    """Read the gradient twice, and read and write ``updated`` vectors, with no mathematics."""
    grad, *others = (
        params[0].new_ones(sum(param.numel() for param in params)) for _ in range(1 + updated)
    )

    def step() -> None:
        grad.sum()
        others[0].add_(grad)
        for other in others[1:]:
            other.neg_()

    return step


_SGD = partial(torch.optim.SGD, fused=True)
ADAMW = partial(torch.optim.AdamW, fused=True)

# Each family is timed together, and must fit in memory. Its first member is the baseline.
FAMILIES: list[dict[str, Callable[[Params], Step]]] = [
    {
        "clip + fused SGD": partial(clipped, _SGD),
        "ClippedSGD, fixed": partial(_ours, ClippedSGD, clip=1.0),
        "ClippedSGD, auto": partial(_ours, ClippedSGD),
        "ClippedSGD, auto, torch backend": partial(_ours, ClippedSGD, backend="torch"),
        "streaming SGD's bytes": partial(_streaming, 1),
    },
    {
        "clip + fused Nesterov SGD": partial(clipped, partial(_SGD, momentum=0.9, nesterov=True)),
        "ClippedSSTM, fixed": partial(_ours, ClippedSSTM, clip=1.0),
        "ClippedSSTM, auto": partial(_ours, ClippedSSTM),
        "streaming SSTM's bytes": partial(_streaming, 3),
        "ClippedSSTM, fixed, torch backend": partial(_ours, ClippedSSTM, clip=1.0, backend="torch"),
    },
    {
        "clip + fused AdamW": partial(clipped, ADAMW),
        "ClippedSSTM, precondition": partial(_ours, ClippedSSTM, precondition=True),
        "AutoSSTM": partial(_ours, AutoSSTM),
        "AutoSSTM, given the model": lambda params: _ours(
            AutoSSTM, params, model=ParameterList(params)
        ),
        "streaming its bytes": partial(_streaming, 3),
        "GradientClipper + fused AdamW": lambda params: GradientClipper(ADAMW(params)).step,
        "clip + schedulefree AdamW": partial(clipped, _schedule_free),
    },
    {
        "clip + fused AdamW, again": partial(clipped, ADAMW),
        "ClippedSSTM, precondition, tensor, torch backend": partial(
            _ours, ClippedSSTM, precondition=True, clip_mode="tensor", backend="torch"
        ),
        "AutoSSTM, torch backend": partial(_ours, AutoSSTM, backend="torch"),
    },
]


def make_params(shapes: list[Any], device: str, dtype: torch.dtype = torch.float32) -> Params:
    """Return parameters with gradients."""
    params: Params = [Parameter(torch.rand(shape, device=device, dtype=dtype)) for shape in shapes]
    for param in params:
        param.grad = torch.rand_like(param)
    return params
