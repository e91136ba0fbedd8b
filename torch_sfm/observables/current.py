"""The derivatives of D in a vector potential along x, of the longest wavelength."""

import numpy as np
import torch
from torch import Tensor

from torch_sfm.model import SpinFermionModel
from torch_sfm.model.lattice import momenta


class GaugeVertex:
    """∂ⁿD/∂aⁿ at a = 0, for n = 1 or 2, in the field A_x = a·cos(2πy/L), or a·cos(2πx/L) if `longitudinal`.

    On the waves it takes k − s·q to k with the factor `tables[s]`, for a few whole s.
    """

    def __init__(self, model: SpinFermionModel, order: int, longitudinal: bool) -> None:
        self.axis = -2 if longitudinal else -1
        q = 2 * np.pi / model.L
        kx, ky = np.meshgrid(momenta(model.L), momenta(model.L), indexing="ij")
        tables = {s: np.zeros((2, 1, 1, model.L, model.L), complex) for s in range(-order, order + 1, 2)}
        for index, band in enumerate(model.band_pair):
            for (dx, dy), t in band.hoppings.items():
                # The Peierls phase of the hop from r is a · Re(amplitude · exp(iq·r)).
                if longitudinal:
                    amplitude = (np.exp(1j * q * dx) - 1) / (np.exp(1j * q) - 1)
                else:
                    amplitude = dx * np.exp(1j * q * dy / 2)
                harmonics = np.polynomial.polynomial.polypow([amplitude.conjugate() / 2, amplitude / 2], order)
                hop = np.exp(1j * (kx * dx + ky * dy))
                for s, harmonic in zip(tables, harmonics, strict=False):  # polypow drops trailing zeros
                    forward = 1j**order * hop * np.exp(-1j * s * q * (dx if longitudinal else dy))
                    tables[s][index] -= model.dtau * t * harmonic * (forward + (-1j) ** order * hop.conj())
        dtype = model.dtype.to_complex()
        self.tables = {s: torch.as_tensor(table, dtype=dtype, device=model.device) for s, table in tables.items()}

    def __call__(self, waves: Tensor) -> Tensor:
        result = torch.zeros_like(waves)
        for s, table in self.tables.items():
            result.addcmul_(table, waves.roll(s, self.axis))
        return result

    def trace(self, diagonal: Tensor) -> float:
        """tr(Q G) for the second derivative Q, and a G of shape (2, 1, N, L, L) that is diagonal on the waves."""
        return 2 * float((self.tables[0] * diagonal).real.double().sum())  # 2 for spin

    def bubble(self, diagonal: Tensor) -> float:
        """tr(J G J G) for the first derivative J, and such a G."""
        terms = (t * diagonal * (self.tables[-s] * diagonal).roll(s, self.axis) for s, t in self.tables.items())
        return 2 * sum(float(term.real.double().sum()) for term in terms)
