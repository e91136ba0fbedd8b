"""The action of a uniform field."""

import math

import torch
from scipy.optimize import minimize_scalar

from torch_sfm.model.lattice import SPACETIME, shift_by_q
from torch_sfm.model.parts import KernelVertex
from torch_sfm.model.spin_fermion import SpinFermionModel

_SMALLEST_FIELD, _LARGEST_FIELD = 0.018, 100.0  # the range of the search; a smaller order is lost in the fluctuations


def mean_field(model: SpinFermionModel) -> float:
    """The |φ| at which that action is least: 0 unless the model orders. The fermions see only the vertex's mean."""
    kx, ky = model.kinetic_eigenvalues()
    kinetic, vertex = kx * shift_by_q(ky), KernelVertex(model)
    phi = torch.zeros(model.field_shape, dtype=torch.float64, device=model.device)

    def action(size: float) -> float:
        phi[0] = size
        field = vertex.field(phi)
        gap = vertex.coupling**2 * float(field.mean(SPACETIME).square().sum())
        log_determinant = 2 * float((1 - gap / kinetic).abs().log().sum())  # 2 for spin
        return float(model.boson_action(phi)) + vertex.action(field) - model.n_flavors * log_determinant

    bounds = math.log(_SMALLEST_FIELD), math.log(_LARGEST_FIELD)
    best = minimize_scalar(lambda log_size: action(math.exp(log_size)), bounds=bounds, options={"xatol": 0.01})
    return math.exp(best.x) if best.fun < action(0) else 0.0
