"""Hybrid Monte Carlo for the spin-fermion model of quantum critical metals."""

from torch_sfm.model import SpinFermionModel

__all__ = ["SpinFermionModel"]
