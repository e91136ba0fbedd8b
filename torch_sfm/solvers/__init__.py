"""Krylov solvers. They know a linear operator and no physics, and raise if they do not converge."""

from torch_sfm.solvers.cg import conjugate_gradient
from torch_sfm.solvers.gmres import GMRES

__all__ = ["GMRES", "conjugate_gradient"]
