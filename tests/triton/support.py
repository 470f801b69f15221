"""What the tests of the Triton backend share."""

import torch

from clipopt import GradientClipper
from tests.support import CONFIGURATIONS, TRITON_DEVICE


def clipper(params, **options):
    return GradientClipper(torch.optim.SGD(params, lr=0.1), **options)


OPTIMIZERS = CONFIGURATIONS | {
    "clipper": clipper,
    "clipper-tensor": lambda params, **kwargs: clipper(params, clip_mode="tensor", **kwargs),
    "clipper-value": lambda params, **kwargs: clipper(
        params, clip=0.5, clip_mode="value", **kwargs
    ),
}


def tensors(lengths_and_offsets, dtype=torch.float32):
    """Return vectors of zeros, each some elements past an aligned address."""
    options = {"dtype": dtype, "device": TRITON_DEVICE}
    return [torch.zeros(length + i, **options)[i:] for length, i in lengths_and_offsets]


def on_both_backends(train):
    return train("triton"), train("torch")
