"""From runs on disk to numbers and figures. Nothing here samples."""

from torch_sfm.analysis.folders import analyze
from torch_sfm.analysis.inverse_chi import InverseChi
from torch_sfm.analysis.rpa import one_loop
from torch_sfm.analysis.single_run import FitSettings
from torch_sfm.analysis.summary import Summary, summarize

__all__ = ["FitSettings", "InverseChi", "Summary", "analyze", "one_loop", "summarize"]
