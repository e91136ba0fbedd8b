"""Callbacks that write a run's folder, and the reader of one. docs/files.md gives the formats."""

from torch_sfm.storage.reader import Run

__all__ = ["Run"]
