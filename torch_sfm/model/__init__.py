"""What is simulated: the bands, the lattice and the action."""

from torch_sfm.model.spin_fermion import SpinFermionModel

__all__ = ["SpinFermionModel"]
