"""The ways to carry out a step. _backends/backend.py says what each provides."""
