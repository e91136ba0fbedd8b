"""From samples to numbers and figures. Nothing here samples."""

from torch_sfm.analysis.array_files import LabelledArray
from torch_sfm.analysis.continuation import spectral_function
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.folders import Analysis, analyze
from torch_sfm.analysis.inverse_chi import InverseChi
from torch_sfm.analysis.report import Table, with_error
from torch_sfm.analysis.rpa import one_loop
from torch_sfm.analysis.settings import FitSettings
from torch_sfm.analysis.summary import Summary, summarize
from torch_sfm.analysis.topic import Topic

__all__ = [
    "Analysis",
    "Exhibit",
    "FitSettings",
    "InverseChi",
    "LabelledArray",
    "Plot",
    "Summary",
    "Table",
    "Topic",
    "analyze",
    "one_loop",
    "spectral_function",
    "summarize",
    "with_error",
]
