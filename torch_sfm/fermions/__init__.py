"""How det D enters the chain: one file an action, and the kernels that they run on."""

from torch_sfm.fermions.action import FermionAction
from torch_sfm.fermions.exact import ExactAction
from torch_sfm.fermions.filtered import FilteredAction
from torch_sfm.fermions.paper import PaperAction
from torch_sfm.fermions.propagator import Propagator
from torch_sfm.fermions.schur import SchurAction

__all__ = ["ExactAction", "FermionAction", "FilteredAction", "PaperAction", "Propagator", "SchurAction"]
