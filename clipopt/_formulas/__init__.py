"""The scalar mathematics of a step. Nothing here imports torch."""
