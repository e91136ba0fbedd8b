"""The action of a uniform field."""

import math

from scipy.optimize import minimize_scalar

from torch_sfm.model.lattice import shift_by_q
from torch_sfm.model.spin_fermion import SpinFermionModel

_LARGEST_FIELD = 100.0


def mean_field(model: SpinFermionModel) -> float:
    """The |φ| at which that action is least: 0 unless the model orders."""
    kx, ky = model.kinetic_eigenvalues()
    kinetic = kx * shift_by_q(ky)

    def action_per_site(log_field: float) -> float:
        square = math.exp(2 * log_field)
        fermions = 2 * model.n_flavors * float((1 - model.coupling**2 * square / kinetic).abs().log().mean())
        return model.dtau * (model.r * square / 2 + model.u * square**2 / 4) - fermions

    best = minimize_scalar(action_per_site, bounds=(-4, math.log(_LARGEST_FIELD)), options={"xatol": 0.01})
    return math.exp(best.x) if best.fun < 0 else 0.0
