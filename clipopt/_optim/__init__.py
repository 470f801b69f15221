"""The optimizers and the clipper, which own all state."""
