"""Stateless passes over tensors: each update rule once in torch operations, and once in C."""
