"""How det D enters the chain: the actions, and the solver that they share with the propagator."""

from torch_sfm.fermions.actions.base import FermionAction
from torch_sfm.fermions.actions.exact import ExactAction
from torch_sfm.fermions.actions.filtered import FilteredAction
from torch_sfm.fermions.actions.paper import PaperAction
from torch_sfm.fermions.actions.schur import SchurAction
from torch_sfm.fermions.propagator import Propagator
from torch_sfm.fermions.solver import Solver

__all__ = ["ExactAction", "FermionAction", "FilteredAction", "PaperAction", "Propagator", "SchurAction", "Solver"]
