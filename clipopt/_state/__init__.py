"""What lasts between steps: options, scalar records, state tensors, buckets, modes and ranks."""
