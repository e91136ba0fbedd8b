"""Callbacks that write a run's folder, and the reader of one. docs/files.md gives the formats."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_sfm.storage.reader import Run

__all__ = ["Run"]


def __getattr__(name: str) -> Any:
    """Import the reader on first use, so that a look at a folder's small files does not wait for torch."""
    if name != "Run":
        raise AttributeError(f"module 'torch_sfm.storage' has no attribute {name!r}")
    from torch_sfm.storage.reader import Run

    return Run
