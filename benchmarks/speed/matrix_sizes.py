"""The matrix preconditioner's state and traffic at sizes too large to run, by counting."""

import argparse
import math
import operator
from collections.abc import Callable, Sequence
from functools import partial

from benchmarks.harness import markdown_table
from benchmarks.speed.contenders import gpt2_small_shapes, torchvision_shapes
from clipopt._matrix.assignment import (
    Claim,
    Cost,
    Owners,
    assign,
    cost_of_block,
    parts_for,
    sole_owner,
)
from clipopt._matrix.whitening import PARTS, Layout, layout_of

Shapes = Sequence[tuple[int, ...]]
FLOAT32 = 4  # bytes
ELEMENTWISE = 2  # y, and the packed z and second moment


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


def loads(shapes: Shapes, ranks: int) -> list[Cost]:
    """Return the cost of the blocks that each rank owns."""
    found = [Cost()] * ranks
    for layout, owners in _assigned(shapes, ranks):
        for side, of_side in zip(layout.sides, owners, strict=True):
            for rank in of_side:
                found[rank] = found[rank].plus(cost_of_block(layout, side))
    return found


def _assigned(shapes: Shapes, ranks: int) -> list[tuple[Layout, Owners]]:
    layouts = [layout for layout in map(layout_of, shapes) if layout.sides]
    found = assign([Claim(0, layout, "all", ranks) for layout in layouts])
    return [(layout, assigned.owners) for layout, assigned in zip(layouts, found, strict=True)]


def _elements_received(shapes: Shapes, ranks: int, turn: int) -> tuple[float, float]:
    """Return the most that a rank receives under FSDP2 and under DDP, on one side's turn.

    What it sends to itself in an all-to-all, about 1/N of that, is counted too.
    """
    gradients, products, results = [0] * ranks, [0] * ranks, [0] * ranks
    for layout, owners in _assigned(shapes, ranks):
        last = layout.sides[turn % len(layout.sides)]
        first = layout.other(last) or last
        for rank, box in parts_for(layout, owners, first):
            gradients[rank] += math.prod(box.shape)
        for rank, box in parts_for(layout, owners, last):
            results[rank] += math.prod(box.shape)
            products[rank] += math.prod(box.shape) * (first != last and sole_owner(owners) is None)
    fsdp2 = max(map(operator.add, gradients, products)) + sum(results) / ranks
    return fsdp2, max(products) + max(results) * (ranks - 1)


def _on_ranks(shapes: Shapes, ranks: int) -> list[str]:
    """Return the busiest rank's whitening state and work, and what it receives in a step."""
    work, held = zip(*loads(shapes, ranks), strict=True)
    turns = (_elements_received(shapes, ranks, turn) for turn in range(2))
    fsdp2, ddp = (FLOAT32 * max(received) for received in zip(*turns, strict=True))
    return [
        f"{FLOAT32 * len(PARTS) * max(held) / 1e9:.1f}",
        *(f"{max(load) * ranks / sum(load):.2f}/N" for load in (held, work)),
        f"{fsdp2 / 1e9:.1f}",
        f"{ddp / 1e9:.0f}",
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
