"""χ(ω,q)."""

from torch import Tensor

from torch_sfm.chain import Chain, Observable, Spectrum
from torch_sfm.chain.state import Measurements
from torch_sfm.model.lattice import fold, squared_modulus, to_modes


def boson_spectrum(table: Tensor) -> Spectrum:
    """Sum a table over `to_modes`' modes over components, and average it over all reflections."""
    return Spectrum(fold(table.sum(0), (0, 1)), ("omega", "qx", "qy"))


class Susceptibility(Observable):
    """Δτ |φ̂|², averaged over the reflections of ω, qx and qy. The swap of x and y is not exact."""

    def measure(self, chain: Chain, phi: Tensor) -> Measurements:
        modes = to_modes(phi.to(chain.model.dtype))
        return {"susceptibility": boson_spectrum(chain.model.dtau * squared_modulus(modes))}
