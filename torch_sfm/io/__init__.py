"""Callbacks that write a run's folder, and the reader of one. docs/files.md gives the formats."""

from torch_sfm.io.reader import Run
from torch_sfm.io.recorders import recorders

__all__ = ["Run", "recorders"]
