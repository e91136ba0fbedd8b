"""The order parameter in mean-field theory, from which a new chain starts."""

import math

import torch
from scipy.optimize import minimize_scalar

from torch_sfm.model.lattice import SPACETIME, shift_by_q
from torch_sfm.model.parts import KernelVertex
from torch_sfm.model.spin_fermion import SpinFermionModel

# The range of |φ| that is searched. A smaller order is lost in the fluctuations.
_SMALLEST_FIELD = 0.018
_LARGEST_FIELD = 100.0
_SEARCH_TOLERANCE = 0.01  # in log|φ|; a starting point need not be better than a percent


def mean_field(model: SpinFermionModel) -> float:
    """Return the |φ| of the uniform field with the least action, fermions included. It is 0 unless the model orders.

    Where the coupling depends on the site, the fermions are given the mean of the vertex.
    """
    kx, ky = model.kinetic_eigenvalues()
    kinetic = kx * shift_by_q(ky)
    vertex = KernelVertex(model)
    phi = torch.zeros(model.field_shape, dtype=torch.float64, device=model.device)

    def action(size: float) -> float:
        phi[0] = size
        field = vertex.field(phi)
        gap = vertex.coupling**2 * float(field.mean(SPACETIME).square().sum())
        # A uniform field joins only k in band x to k + Q in band y, so the determinant is a product of 2 × 2 ones.
        log_determinant = 2 * float((1 - gap / kinetic).abs().log().sum())  # 2 for spin
        return float(model.boson_action(phi)) + vertex.action(field) - model.n_flavors * log_determinant

    bounds = math.log(_SMALLEST_FIELD), math.log(_LARGEST_FIELD)
    best = minimize_scalar(
        lambda log_size: action(math.exp(log_size)), bounds=bounds, options={"xatol": _SEARCH_TOLERANCE}
    )
    return math.exp(best.x) if best.fun < action(0) else 0.0
