"""A batch size and a number of steps whose cost is linear in a file's size."""

import math
from typing import Any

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
