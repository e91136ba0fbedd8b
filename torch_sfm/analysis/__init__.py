"""From runs on disk to numbers and figures. Nothing here samples."""

from torch_sfm.analysis.summary import Summary, summarize

__all__ = ["Summary", "summarize"]
