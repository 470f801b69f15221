"""Step-size controllers, one in each file, and what the tensors of one decide together."""
