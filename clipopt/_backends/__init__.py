"""The ways to carry out a step. backend.py says what each provides."""
