"""The matrix preconditioner's state and traffic at sizes too large to run, by counting."""

import argparse
import math
from collections.abc import Callable, Sequence
from functools import partial

from benchmarks.harness import markdown_table
from benchmarks.speed.contenders import gpt2_small_shapes, torchvision_shapes
from clipopt._matrix.assignment import Claim, assign
from clipopt._matrix.layout import layout_of
from clipopt._matrix.whitening import PARTS

Shapes = Sequence[tuple[int, ...]]
FLOAT32 = 4  # bytes
ELEMENTWISE = 3  # y, z and the second moments


def _llama(layers: int, width: int, key_width: int, hidden: int, tables: Shapes) -> Shapes:
    attention = [(width, width), (key_width, width)] * 2
    layer = [*attention, (hidden, width), (hidden, width), (width, hidden), (width,), (width,)]
    return [*tables, *layer * layers, (width,)]


SHAPES: dict[str, Callable[[], Shapes]] = {
    "GPT-2 small": gpt2_small_shapes,
    "ResNet-50": partial(torchvision_shapes, "resnet50"),
    "Llama 1B": partial(_llama, 16, 2048, 512, 8192, [(128256, 2048)]),
    "Llama 7B": partial(_llama, 32, 4096, 4096, 11008, [(32000, 4096)] * 2),
    "a rank-8 adapter": lambda: [(8, 768), (768, 8)],
}


def _whitening_bytes(shape: tuple[int, ...]) -> int:
    return FLOAT32 * len(PARTS) * layout_of(shape).block_elements


def state_bytes(shapes: Shapes) -> int:
    """Return the size of all the state of float32 parameters."""
    return sum(
        ELEMENTWISE * FLOAT32 * math.prod(shape) + _whitening_bytes(shape) for shape in shapes
    )


def _on_ranks(shapes: Shapes, ranks: int) -> list[str]:
    """Return the busiest rank's whitening state and work, and what it receives in a step."""
    shapes = [shape for shape in shapes if layout_of(shape).sides]
    assignments = assign([Claim(0, layout_of(shape), "all", ranks) for shape in shapes])
    held, work, owned = [0] * ranks, [0] * ranks, [0] * ranks
    for shape, (owner, _) in zip(shapes, assignments, strict=True):
        held[owner] += _whitening_bytes(shape)
        work[owner] += layout_of(shape).multiplications
        owned[owner] += FLOAT32 * math.prod(shape)
    # Under FSDP2 it receives the others' slices of its matrices, and then its slices of theirs.
    fsdp2 = max(owned) * (ranks - 1) / ranks + (sum(owned) - max(owned)) / ranks
    return [
        f"{max(held) / 1e9:.1f}",
        *(f"{max(load) * ranks / sum(load):.2f}/N" for load in (held, work)),
        f"{fsdp2 / 1e9:.1f}",
        f"{max(owned) * (ranks - 1) / 1e9:.0f}",
    ]


def matrix_sizes(options: argparse.Namespace) -> str:
    """Return the state of some models, and the sharing of one with 7 billion parameters."""
    sizes = [
        [name, f"{state_bytes(shapes()) / sum(map(math.prod, shapes())):.1f}"]
        for name, shapes in SHAPES.items()
    ]
    header = ["N", "GB held", "share of the state", "share of the work"]
    header += ["GB received, FSDP2", "GB received, DDP"]
    shared = [[ranks, *_on_ranks(SHAPES["Llama 7B"](), ranks)] for ranks in (8, 64)]
    return "\n".join(
        [markdown_table(["", "bytes for each parameter"], sizes), markdown_table(header, shared)]
    )
