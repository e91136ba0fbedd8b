"""χ(ω,q)."""

import torch
from torch import Tensor

from torch_sfm.chain import Chain, Observable, Spectrum
from torch_sfm.chain.state import Measurements
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.lattice import fold, reflect, squared_modulus, to_modes


def boson_spectrum(model: SpinFermionModel, table: Tensor) -> Spectrum:
    """Sum a table over `to_modes`' modes over components, and average it over the model's reflections."""
    half = fold(table.sum(0), (0,))
    if model.mirror_axes:
        return Spectrum(fold(half, (1,)), ("omega", "qx", "qy"))
    return Spectrum(torch.cat([half, reflect(half, 1)[..., 1:-1].flip(2)], 2), ("omega", "qx", "qy"))  # q → −q


class Susceptibility(Observable):
    """Δτ |φ̂|², averaged over the reflections of ω, qx and qy. The swap of x and y is not exact."""

    def measure(self, chain: Chain, phi: Tensor) -> Measurements:
        modes = to_modes(phi.to(chain.model.dtype))
        return {"susceptibility": boson_spectrum(chain.model, chain.model.dtau * squared_modulus(modes))}
