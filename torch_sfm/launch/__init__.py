"""Runs recipes as a job: ranks, signals, time limits and resources."""
