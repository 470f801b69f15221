"""The loop."""

from collections.abc import Callable, Iterator
from typing import Any

from torch.optim import Optimizer


def train(
    optimizer: Optimizer, backward: Callable[[], Any], steps: int, reports: int = 1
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
