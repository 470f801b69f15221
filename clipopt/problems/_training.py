"""The loop, and a size for it whose cost is linear in a file's."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from torch.optim import Optimizer

FEWEST_STEPS = 300
FEWEST_EPOCHS = 5
WORK = 4e8  # entries and weights that a run touches, unless the two above need more
WEIGHTS_PER_ENTRY = 4


def choose_batches(features: Any, outputs: int, batch_size: int, steps: int) -> tuple[int, int]:
    """Return a batch size of at least this one, and at most this many steps.

    A step costs the whole width. So in a wide file a batch is given enough rows for its nonzeros
    to cost about as much.

    Args:
        features: A SciPy sparse array with no empty column.
        outputs: The weights for each feature.
        batch_size: What suits a small file.
        steps: Likewise.
    """
    (rows, width), per_row = features.shape, max(features.nnz, 1) / features.shape[0]
    batch_size = max(batch_size, math.ceil(width / per_row / WEIGHTS_PER_ENTRY))
    cost = outputs * (min(batch_size, rows) * per_row + width)
    steps = min(steps, max(int(WORK / cost), FEWEST_STEPS))
    return max(batch_size, math.ceil(FEWEST_EPOCHS * rows / steps)), steps


def train(
    optimizer: Optimizer, backward: Callable[[], object], steps: int, reports: int = 1
) -> Iterator[int]:
    """Take ``steps`` steps, pausing ``reports`` times in eval mode.

    Args:
        optimizer: Any optimizer; its ``eval`` and ``train`` are used if it has them.
        backward: Sets every ``.grad`` for one step.
        steps: How many to take.
        reports: How many evenly spaced pauses to make. The last follows the last step.

    Yields:
        The number of steps taken so far.
    """
    done, reports = 0, min(reports, steps)
    for report in range(1, reports + 1):
        getattr(optimizer, "train", lambda: None)()
        until = steps * report // reports
        for _ in range(done, until):
            backward()
            optimizer.step()
        done = until
        getattr(optimizer, "eval", lambda: None)()
        yield done
