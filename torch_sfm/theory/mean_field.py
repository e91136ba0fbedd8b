"""The order parameter in mean-field theory, from which a new chain starts."""

import math

import torch
from scipy.optimize import minimize_scalar

from torch_sfm.lattice.fourier import SPACETIME
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.coupling import KernelVertex

# The range of |φ| that is searched. A smaller order is lost in the fluctuations.
_SMALLEST_FIELD = 0.018
_LARGEST_FIELD = 100.0
_SEARCH_TOLERANCE = 0.01  # in log|φ|; a starting point need not be better than a percent


def mean_field(model: SpinFermionModel) -> float:
    """Return the |φ| of the uniform field with the least action, fermions included. It is 0 unless the model orders.

    Where the coupling depends on the site, the fermions are given the mean of the vertex.
    """
    kinetic = model.kinetic_eigenvalues()
    vertex = KernelVertex(model)
    phi = torch.zeros(model.field_shape, dtype=torch.float64, device=model.device)

    def action(size: float) -> float:
        phi[0] = size
        field = vertex.field(phi)
        gap = vertex.coupling**2 * float(field.mean(SPACETIME).square().sum())
        log_determinant = model.vertex.uniform_log_determinant(kinetic, gap)
        return float(model.action.value(phi)) + vertex.action(field) - model.n_flavors * log_determinant

    bounds = math.log(_SMALLEST_FIELD), math.log(_LARGEST_FIELD)
    best = minimize_scalar(
        lambda log_size: action(math.exp(log_size)), bounds=bounds, options={"xatol": _SEARCH_TOLERANCE}
    )
    return math.exp(best.x) if best.fun < action(0) else 0.0
