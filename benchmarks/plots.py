"""What the figures share."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure


def panels(rows: int, columns: int) -> tuple[Figure, list[Any]]:
    """Return a figure and its axes, row by row."""
    figure = Figure(figsize=(3.9 * columns, 3.1 * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def draw_band(axes: Any, steps: Any, low_middle_high: Any, label: str, colour: str) -> None:
    """Draw a line inside a band, on a logarithmic scale."""
    low, middle, high = np.maximum(low_middle_high, 1e-300)
    axes.semilogy(steps, middle, label=label, color=colour, linewidth=1.2)
    axes.fill_between(steps, low, high, color=colour, alpha=0.2, linewidth=0)


def save(figure: Figure, path: Path) -> None:
    """Write a figure small enough for the docs."""
    figure.savefig(path, dpi=80)
