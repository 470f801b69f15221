"""Everything that needs a GPU, as stages that fit in two calls of 8 minutes."""
