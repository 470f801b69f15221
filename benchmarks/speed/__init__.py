"""The time and memory of a step, as ratios to peers measured side by side."""
