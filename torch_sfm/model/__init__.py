"""What is simulated: the bands, their coupling to the boson, and the boson's action."""

from torch_sfm.model.spin_fermion import SpinFermionModel
from torch_sfm.model.terms import Term

__all__ = ["SpinFermionModel", "Term"]
