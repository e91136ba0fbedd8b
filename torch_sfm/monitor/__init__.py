"""Watching a chain while it runs: running averages, the stopping rule, progress bars, TensorBoard and the status."""
