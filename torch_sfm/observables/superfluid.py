"""The superfluid density, and the current correlator Λxx."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sfm.chain import Chain
from torch_sfm.chain.state import Measurements
from torch_sfm.errors import require
from torch_sfm.fermions import Propagator
from torch_sfm.model import SpinFermionModel
from torch_sfm.observables.current import GaugeVertex
from torch_sfm.observables.fermion_tools import StochasticObservable, phase_noise, solve_by_band
from torch_sfm.solvers.vectors import precise_dot

_LOOPS_PER_BUBBLE = 4  # the product of two loops is by far the noisiest term


class Terms(NamedTuple):
    correlator: float
    diamagnetic: float
    crossed_diamagnetic: float  # with the wave along the other axis


class CurrentResponse:
    """Estimates the terms of ρs = ¼ (diamagnetic − Λxx) on a field, for one direction of the wave.

    Each noise vector also goes through the mean-field propagator, whose traces are known, and only the
    difference is estimated.
    """

    def __init__(self, model: SpinFermionModel, longitudinal: bool = False) -> None:
        self.model, self.current = model, GaugeVertex(model, 1, longitudinal)
        self.contacts = [GaugeVertex(model, 2, longitudinal), GaugeVertex(model, 2, not longitudinal)]
        self._shift: Tensor | None = None
        if model.slicing == "exponential":  # the vertices then multiply D⁻¹T
            self._shift = model.shift_eigenvalues().to(model.dtype.to_complex())
            self.contacts.append(GaugeVertex(model, 2, longitudinal, two_currents=True))

    def _shifted(self, waves: Tensor) -> Tensor:
        return waves if self._shift is None else self._shift * waves

    def estimate(self, propagator: Propagator, noise_vectors: int, generator: torch.Generator) -> Terms:
        model, current, mean = self.model, self.current, self._shifted(propagator.mean_field())
        loops, bubbles, contacts = np.zeros(noise_vectors), [], []
        for index in range(noise_vectors):
            noise = phase_noise(model, generator)
            rest, whole = solve_by_band(propagator, self._shifted(noise))
            rest.addcmul_(mean, noise, value=-1)
            # tr(J D⁻¹) is i times this: time reversal flips J.
            loops[index] = precise_dot(current(noise).mul_(1j), rest)
            if index % _LOOPS_PER_BUBBLE == 0:
                contacts.append([q.trace(mean) + precise_dot(noise, q(rest)) for q in self.contacts])
                whole = propagator.solve(self._shifted(current(whole)))
                whole.addcmul_(mean, current(mean * noise), value=-1)
                bubbles.append(current.bubble(mean) + precise_dot(current(noise), whole))  # tr(J D⁻¹ J D⁻¹)
            del rest, whole  # these solves set a run's peak memory
        two_loops = (loops.sum() ** 2 - loops @ loops) / (noise_vectors * (noise_vectors - 1))  # no noise meets itself
        return self._terms(model.n_flavors * two_loops + np.mean(bubbles), np.mean(contacts, axis=0))

    def _terms(self, correlator: float, contacts: np.ndarray) -> Terms:
        norm = 2 * self.model.n_flavors / (self.model.beta * self.model.L**2)
        diamagnetic, crossed, *two_currents = contacts
        correlator -= sum(two_currents)  # two currents within one slice are the correlator at equal times
        return Terms(float(-norm * correlator), float(-norm * diamagnetic), float(-norm * crossed))

    def free(self) -> Terms:
        """The terms with no coupling, which need no noise."""
        model = self.model
        free = self._shifted(model.free_propagator()[:, None].to(model.dtype.to_complex()))
        return self._terms(self.current.bubble(free), np.array([contact.trace(free) for contact in self.contacts]))


def _measurements(terms: Terms) -> dict[str, float]:
    transverse, diamagnetic, longitudinal = terms
    return {
        "superfluid_density": (diamagnetic - transverse) / 4,
        "superfluid_density_paper": (longitudinal - transverse) / 4,
        "lambda_xx_transverse": transverse,
        "lambda_xx_longitudinal": longitudinal,
    }


def free_superfluid_density(model: SpinFermionModel) -> dict[str, float]:
    """Both forms of ρs for free fermions on the model's lattice. They vanish only as L → ∞."""
    values = _measurements(CurrentResponse(model).free())
    return {name: value for name, value in values.items() if name.startswith("superfluid")}


class SuperfluidDensity(StochasticObservable):
    """ρs exactly, and in the paper's form ¼ [Λxx(2π/L, 0) − Λxx(0, 2π/L)].

    By the Ward identity the first Λxx equals its own diamagnetic term on every field, so it takes no solves.
    """

    def __init__(self, every: int = 32, noise_vectors: int = 4, tolerance: float = 1e-4) -> None:
        require(noise_vectors >= 2, f"noise_vectors is {noise_vectors}: a product of two loops needs 2 or more")
        super().__init__(every, noise_vectors, tolerance)

    def setup(self, chain: Chain) -> None:
        require(
            not chain.model.overrides("band_energies", "kinetic_eigenvalues"),
            "observables.superfluid_density takes the current from the hoppings of model.bands, which this model's "
            "own bands replace: give them as model.bands, or switch that observable off",
        )
        self._response = CurrentResponse(chain.model)

    def measure(self, chain: Chain, phi: Tensor) -> Measurements:
        propagator, generator = chain.propagator(phi, self.tolerance), chain.generator(self)
        return dict(_measurements(self._response.estimate(propagator, self.noise_vectors, generator)))
