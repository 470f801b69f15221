"""The parts of `TensorBoardMonitor`."""
