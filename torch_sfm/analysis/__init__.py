"""From samples to numbers and figures. Nothing here samples."""

from torch_sfm.analysis.estimates.inverse_chi import InverseChi
from torch_sfm.analysis.estimates.one_loop import one_loop
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.fits.continuation import spectral_function
from torch_sfm.analysis.report.array_files import LabelledArray
from torch_sfm.analysis.report.folders import Analysis, analyze
from torch_sfm.analysis.report.page import Table, with_error
from torch_sfm.analysis.report.settings import FitSettings
from torch_sfm.analysis.report.summary import Summary, summarize
from torch_sfm.analysis.report.topic import Topic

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
