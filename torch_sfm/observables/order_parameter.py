"""The slowest bosonic quantities, kept sample by sample."""

import torch
from torch import Tensor

from torch_sfm.chain import Chain, Observable
from torch_sfm.chain.state import Measurements
from torch_sfm.model.lattice import squared_modulus

SLOWEST = ("chi", "chi_q1", "chi_omega1", "phi2")


class OrderParameter(Observable):
    """χ(0,0), χ at the first q and at the first ω, and φ². The Binder cumulant comes from the series of χ(0,0).

    Args:
        every: The samples between two measurements.
    """

    def measure(self, chain: Chain, phi: Tensor) -> Measurements:
        volume = phi[0].numel()
        static = phi.sum(1)

        def chi(profile: Tensor, wave: int) -> float:
            return chain.model.dtau / volume * float(squared_modulus(torch.fft.rfft(profile)[:, wave]).sum())

        return {
            "chi": chi(static.sum(2), 0),
            "chi_q1": (chi(static.sum(2), 1) + chi(static.sum(1), 1)) / 2,
            "chi_omega1": chi(phi.sum((2, 3)), 1),
            "phi2": float(phi.flatten() @ phi.flatten()) / volume,
        }
