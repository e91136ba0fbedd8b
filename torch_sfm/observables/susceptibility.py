"""The susceptibility of the boson: over all frequencies and momenta, and on each site, where disorder shows."""

import torch
from torch import Tensor

from torch_sfm.chain import Chain, Observable, Spectrum
from torch_sfm.chain.state import Measurements, Snapshot
from torch_sfm.lattice.fourier import fold, reflect, squared_modulus, to_modes
from torch_sfm.model import SpinFermionModel

STATIC_FIELD = "local_static_field"


def boson_spectrum(model: SpinFermionModel, table: Tensor) -> Spectrum:
    """Sum a table over `to_modes`' modes over components, and average it over the model's reflections."""
    table = table.sum(0)
    axes = ("omega", "qx", "qy")
    if model.is_reversible:
        table = fold(table, (0,))
    if model.mirror_axes and model.is_reversible:
        return Spectrum(fold(table, (1,)), axes)
    # The field is real, so the missing half of qy is the given one at −ω and −qx.
    opposite = reflect(table if model.is_reversible else reflect(table, 0), 1)
    return Spectrum(torch.cat([table, opposite[..., 1:-1].flip(2)], 2), axes)


class Susceptibility(Observable):
    """The boson's susceptibility χ(ω,q) = Δτ ⟨|φ̂|²⟩, averaged over those reflections that are symmetries of the model.

    Args:
        every: The samples between two measurements.
    """

    gives = arrays = ("susceptibility",)

    def measure(self, chain: Chain, phi: Tensor) -> Measurements:
        modes = to_modes(phi.to(chain.model.dtype))
        return {"susceptibility": boson_spectrum(chain.model, chain.model.dtau * squared_modulus(modes))}


class LocalSusceptibility(Observable):
    """χ(x, y) = ∫dτ ⟨φ(τ, x, y) · φ(0, x, y)⟩. Its mean over the sites is that of χ(0, q) over q.

    It also keeps each sample's mean over τ, from which the analysis takes χ(x, x′) between any two sites.

    Args:
        every: The samples between two measurements.
    """

    gives = arrays = ("local_susceptibility", STATIC_FIELD)

    def measure(self, chain: Chain, phi: Tensor) -> Measurements:
        static = phi.mean(1)
        return {
            "local_susceptibility": Spectrum(chain.model.beta * static.square().sum(0), ("x", "y")),
            STATIC_FIELD: Snapshot(static.float(), ("component", "x", "y")),
        }
