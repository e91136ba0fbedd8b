"""The order parameter in mean-field theory, from which a new chain starts."""

import math
from collections.abc import Callable

import torch
from scipy.optimize import minimize_scalar

from torch_sfm.lattice.fourier import SPACETIME
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.kernel_vertex import KernelVertex

# The range of |φ| that is searched. A smaller order is lost in the fluctuations.
_SMALLEST_FIELD = 0.018
LARGEST_FIELD = 100.0
_SEARCH_TOLERANCE = 0.01  # in log|φ|; a starting point need not be better than a percent


def uniform_action(model: SpinFermionModel) -> Callable[[float], float]:
    """Return the action of a uniform field, fermions included, as a function of its first component.

    Where the coupling depends on the site, the fermions are given the mean of the vertex.
    """
    kinetic = model.kinetic_eigenvalues()
    vertex = KernelVertex(model)
    boson = model.action
    # The free boson's part needs no transform, since a uniform field has only one mode.
    free_stiffness = float(boson.eigenvalues()[0, 0, 0]) * model.lattice.volume
    phi = torch.zeros(model.field_shape, dtype=torch.float64, device=model.device)

    def action(size: float) -> float:
        phi[0] = size
        field = vertex.field(phi)
        uniform = vertex.coupling * field.mean(SPACETIME).cpu().numpy()
        log_determinant = model.vertex.uniform_log_determinant(kinetic, uniform)
        fermions = vertex.action(phi, field) - model.n_flavors * log_determinant
        return free_stiffness * size**2 / 2 + boson.rest(phi) + fermions

    return action


def unlike_signs(model: SpinFermionModel) -> tuple[int, ...]:
    """Return the signs of a uniform field that may differ in their action: both if the mean density pushes on it."""
    return (1, -1) if model.vertex.driven_mode == (0, 0) else (1,)


def mean_field(model: SpinFermionModel) -> float:
    """Return the first component of the uniform field with the least action. It is 0 unless the model orders."""
    action = uniform_action(model)
    bounds = math.log(_SMALLEST_FIELD), math.log(LARGEST_FIELD)

    def best_with(sign: int) -> float:
        found = minimize_scalar(
            lambda log_size: action(sign * math.exp(log_size)), bounds=bounds, options={"xatol": _SEARCH_TOLERANCE}
        )
        return sign * math.exp(found.x)

    return min([0.0, *map(best_with, unlike_signs(model))], key=action)
