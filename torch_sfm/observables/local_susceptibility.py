"""The susceptibility of each site, which shows where disorder favours order."""

from torch import Tensor

from torch_sfm.chain import Chain, Observable, Spectrum
from torch_sfm.chain.state import Measurements


class LocalSusceptibility(Observable):
    """χ(x, y) = ∫dτ ⟨φ(τ, x, y) · φ(0, x, y)⟩. Its mean over the sites is that of χ(0, q) over q.

    Args:
        every: The samples between two measurements.
    """

    def measure(self, chain: Chain, phi: Tensor) -> Measurements:
        static = phi.mean(1)
        return {"local_susceptibility": Spectrum(chain.model.beta * static.square().sum(0), ("x", "y"))}
