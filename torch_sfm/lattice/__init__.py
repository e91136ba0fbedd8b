"""The lattice of sites and time slices, and Fourier transforms on it."""

from torch_sfm.lattice.lattice import Lattice

__all__ = ["Lattice"]
