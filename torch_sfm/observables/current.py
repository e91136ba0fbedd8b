"""The derivatives of the fermion matrix D with respect to a vector potential along x.

The potential is a static wave of amplitude a, with the longest wavelength that fits the lattice: its momentum is
q = 2π/L along x, or 2π/Ly along y. The first derivative is the current J, and the second is the diamagnetic term. Each
factor of the potential changes a fermion's momentum by ±q, so both are sums of shifts on the waves, each times a table.
"""

import itertools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_sfm.errors import require
from torch_sfm.model import SpinFermionModel

# An operator that takes the wave k − s·q to k, with the factor tables[s] of shape (2, 1, 1, L, Ly), for a few whole s.
Tables = dict[int, np.ndarray]

_SPINS = 2  # the tables are the same for both spins, so a trace sums over one and doubles that


def require_hoppings(model: SpinFermionModel, observable: str) -> None:
    """Refuse a model whose band energies do not come from hoppings, since the current is derived from those."""
    require(
        not model.overrides("band_energies", "kinetic_eigenvalues"),
        f"observables.{observable} takes the current from the hoppings of model.bands, which this model's "
        "own bands replace: give them as model.bands, or switch that observable off",
    )


def _hopping_derivative(model: SpinFermionModel, order: int, longitudinal: bool) -> Tables:
    """Return Δτ ∂ⁿH/∂aⁿ at a = 0, where H is the hopping and n the `order`.

    The potential varies along x if `longitudinal`, and else along y.
    """
    q = 2 * np.pi / (model.lattice.Lx if longitudinal else model.lattice.Ly)
    kx, ky = np.meshgrid(*model.fermion_momenta(), indexing="ij")
    tables = {s: np.zeros((2, 1, 1, *model.lattice.sizes), complex) for s in range(-order, order + 1, 2)}
    for index, band in enumerate(model.band_pair):
        for (dx, dy), t in band.hoppings.items():
            # The Peierls phase of the hop from r is a · Re(amplitude · exp(iq·r)).
            if longitudinal:
                amplitude = (np.exp(1j * q * dx) - 1) / (np.exp(1j * q) - 1)
            else:
                amplitude = dx * np.exp(1j * q * dy / 2)
            # The n-th power of that cosine holds the waves exp(i s q·r) for s = −n, 2 − n, …, n, with these weights.
            harmonics = np.polynomial.polynomial.polypow([amplitude.conjugate() / 2, amplitude / 2], order)
            hop = np.exp(1j * (kx * dx + ky * dy))
            along_wave = dx if longitudinal else dy
            for s, harmonic in zip(tables, harmonics, strict=False):  # polypow drops trailing zeros
                forward = 1j**order * hop * np.exp(-1j * s * q * along_wave)
                backward = (-1j) ** order * hop.conj()
                tables[s][index] -= model.dtau * t * harmonic * (forward + backward)
    return tables


def _slice_derivative(model: SpinFermionModel, change: Tables, axis: int, acts_twice: bool) -> Tables:
    """Turn a change of Δτ H into one of D. With `acts_twice`, take the term in which it acts twice within one slice."""
    energies = np.array((model.dtau * model.band_energies()).tolist())[:, None, None]

    def weight(*shifts: int) -> np.ndarray:
        """Return the weight of a change that leads through the energies at k, and at k − s·q for each of the shifts."""
        return model.slices.hopping_weight(*(np.roll(energies, s, axis) for s in (0, *shifts)))

    if not acts_twice:
        return {s: table * weight(s) for s, table in change.items()}
    result: Tables = {}
    for (last, last_table), (first, first_table) in itertools.product(change.items(), repeat=2):
        term = 2 * last_table * np.roll(first_table, last, axis) * weight(last, last + first)
        result[last + first] = result.get(last + first, 0) + term
    return {s: table for s, table in result.items() if table.any()}  # a linear slice has no such terms


class GaugeVertex:
    """The derivative of order 1 or 2 of D, in the field A_x = a·cos(2πy/Ly), or a·cos(2πx/L) if `longitudinal`.

    It is what multiplies D⁻¹ · `source_shift` in the derivative of log det D. The second derivative has two parts: that
    of the hopping itself, and with `two_currents` that of two first derivatives in one slice.
    """

    def __init__(self, model: SpinFermionModel, order: int, longitudinal: bool, two_currents: bool = False) -> None:
        self.axis = -2 if longitudinal else -1
        tables = _hopping_derivative(model, 1 if two_currents else order, longitudinal)
        self._constant = 0.0  # what the hopping adds to the derivative without a Green function, for one spin
        if order == 2 and not two_currents:
            self._constant = model.slices.log_det_per_energy * model.n_slices * float(tables[0].real.sum())
        tables = _slice_derivative(model, tables, self.axis, acts_twice=two_currents)
        dtype = model.dtype.to_complex()
        self.tables = {s: torch.as_tensor(table, dtype=dtype, device=model.device) for s, table in tables.items()}

    def __call__(self, waves: Tensor) -> Tensor:
        """Apply the derivative to a spinor on the waves."""
        result = None
        for s, table in self.tables.items():
            shifted = waves.roll(s, self.axis) if s else waves
            result = table * shifted if result is None else result.addcmul_(table, shifted)
        return torch.zeros_like(waves) if result is None else result

    def trace(self, diagonal: Tensor) -> float:
        """Return tr(Q G), where Q is this second derivative.

        G is a Green function that is diagonal on the waves, and `diagonal` is its table, of shape (2, 1, N, L, Ly).
        """
        over_frequencies = diagonal.sum(2, keepdim=True)  # Q does not depend on them
        return _SPINS * (float((self.tables.get(0, 0) * over_frequencies).real.double().sum()) + self._constant)

    def loop(self, elements: Callable[[int, int], Tensor]) -> float:
        """Return Im tr(J G), where J is this first derivative. `elements` gives those of G, as BornGreen's does."""
        terms = (table * elements(-s, self.axis).roll(s, self.axis) for s, table in self.tables.items())
        return _SPINS * sum(float(term.imag.double().sum()) for term in terms)

    def bubble(self, diagonal: Tensor) -> float:
        """Return tr(J G J G), where J is this first derivative, and G is diagonal on the waves, as in `trace`."""
        # One J shifts the momentum by s·q, and the other must shift it back.
        terms = (table * diagonal * (self.tables[-s] * diagonal).roll(s, self.axis) for s, table in self.tables.items())
        return _SPINS * sum(float(term.real.double().sum()) for term in terms)
