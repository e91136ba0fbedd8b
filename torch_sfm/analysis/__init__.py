"""From samples to numbers and figures. Nothing here samples."""

from torch_sfm.analysis.estimates.ensemble import Ensemble
from torch_sfm.analysis.estimates.inverse_chi import InverseChi
from torch_sfm.analysis.estimates.one_loop import one_loop
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.fits.binder import fit_crossing
from torch_sfm.analysis.fits.collapse import fit_collapse
from torch_sfm.analysis.fits.continuation import spectral_function
from torch_sfm.analysis.fits.critical_line import CriticalLine
from torch_sfm.analysis.fits.exponents import fit_exponent
from torch_sfm.analysis.fits.phase_boundary import fit_phase_boundary
from torch_sfm.analysis.fits.symmetry import fit_symmetry
from torch_sfm.analysis.fits.time_step import fit_time_step
from torch_sfm.analysis.report.array_files import LabelledArray
from torch_sfm.analysis.report.folders import Analysis, analyze
from torch_sfm.analysis.report.settings import FitSettings
from torch_sfm.analysis.report.summary import Summary, summarize
from torch_sfm.analysis.report.tables import Table, with_error
from torch_sfm.analysis.report.topic import Topic

__all__ = [
    "Analysis",
    "CriticalLine",
    "Ensemble",
    "Exhibit",
    "FitSettings",
    "InverseChi",
    "LabelledArray",
    "Plot",
    "Summary",
    "Table",
    "Topic",
    "analyze",
    "fit_collapse",
    "fit_crossing",
    "fit_exponent",
    "fit_phase_boundary",
    "fit_symmetry",
    "fit_time_step",
    "one_loop",
    "spectral_function",
    "summarize",
    "with_error",
]
