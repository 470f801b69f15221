"""The optimizers, and all state. step.py is the order of a step; docs/architecture.md the map."""
