"""The paper's experiments, redrawn with the library's optimizers, and two that go beyond it."""
