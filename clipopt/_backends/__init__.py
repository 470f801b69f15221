"""The ways to carry out a step. _interfaces/backend.py says what each provides."""
