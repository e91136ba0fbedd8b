"""Runs recipes as a job: ranks, signals, time limits and resources."""

__all__: list[str] = []
