"""What users construct: the optimizers and the clipper. docs/architecture.md has the map."""
