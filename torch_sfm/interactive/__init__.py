"""One call from a model to its results, for notebooks and scripts."""

from torch_sfm.interactive.measuring import measure
from torch_sfm.interactive.result import Result
from torch_sfm.interactive.sampling import sample

__all__ = ["Result", "measure", "sample"]
