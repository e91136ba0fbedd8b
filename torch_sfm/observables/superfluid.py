"""The superfluid density, and the current correlator Λxx."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sfm.chain import Chain
from torch_sfm.chain.state import Measurements
from torch_sfm.fermions import Propagator
from torch_sfm.fermions.born import BornGreen
from torch_sfm.model import SpinFermionModel
from torch_sfm.observables.current import GaugeVertex, require_hoppings
from torch_sfm.observables.fermion_tools import StochasticObservable, free_green, phase_noise, solve_by_band
from torch_sfm.observables.loops import mean_of_distinct_pairs, require_two_loops
from torch_sfm.solvers.vectors import precise_dot

_LOOPS_PER_BUBBLE = 4  # the product of two loops is the noisiest term, so it gets the most noise vectors


class Terms(NamedTuple):
    """The parts of the response to a vector potential along x."""

    correlator: float
    diamagnetic: float
    crossed_diamagnetic: float  # with the wave along the other axis


class CurrentResponse:
    """Estimates the terms of ρs = ¼ (diamagnetic − Λxx) on a field, for one direction of the wave.

    Each noise vector also goes through BornGreen, whose traces are known, and only the difference is estimated.
    """

    def __init__(self, model: SpinFermionModel, longitudinal: bool = False) -> None:
        self.model = model
        self.current = GaugeVertex(model, 1, longitudinal)
        self.contacts = [GaugeVertex(model, 2, longitudinal), GaugeVertex(model, 2, not longitudinal)]
        shift = model.shift_eigenvalues().to(model.dtype.to_complex())
        # This factor turns 𝒢 = D⁻¹T into what the vertices multiply: D⁻¹ with linear slices, and else 𝒢 itself.
        self._factor = shift.conj().resolve_conj()
        if model.slicing == "exponential":
            self._factor = torch.ones_like(shift)
            self.contacts.append(GaugeVertex(model, 2, longitudinal, two_currents=True))

    def estimate(self, propagator: Propagator, noise_vectors: int, generator: torch.Generator) -> Terms:
        current = self.current
        born = BornGreen(propagator)
        mean = self._factor * born.diagonal
        born_loop = current.loop(lambda steps, axis: self._factor * born.elements(steps, axis))
        loops = np.zeros(noise_vectors)
        bubbles = []
        contacts = []
        for index in range(noise_vectors):
            noise = phase_noise(self.model, generator)
            rest, whole = solve_by_band(propagator.green, self._factor * noise)
            # Time reversal flips J, so tr(J 𝒢) is imaginary. The real part of its estimate is only noise.
            beyond_born = born(self._factor * noise).neg_().add_(rest)
            loops[index] = born_loop + precise_dot(current(noise).mul_(1j), beyond_born)
            del beyond_born  # these solves set a run's peak memory
            if index % _LOOPS_PER_BUBBLE == 0:
                rest.addcmul_(mean, noise, value=-1)
                contacts.append([contact.trace(mean) + precise_dot(noise, contact(rest)) for contact in self.contacts])
                whole = propagator.green(current(whole).mul_(self._factor))
                whole.addcmul_(mean, current(mean * noise), value=-1)
                bubbles.append(current.bubble(mean) + precise_dot(current(noise), whole))  # tr(J 𝒢 J 𝒢)
            del rest, whole
        two_loops = float(mean_of_distinct_pairs(torch.from_numpy(loops)))
        return self._terms(self.model.n_flavors * two_loops + np.mean(bubbles), np.mean(contacts, axis=0))

    def _terms(self, correlator: float, contacts: np.ndarray) -> Terms:
        norm = 2 * self.model.n_flavors / (self.model.beta * self.model.L**2)
        diamagnetic, crossed, *two_currents = contacts
        correlator -= sum(two_currents)  # two currents within one slice are the correlator at equal times
        return Terms(float(-norm * correlator), float(-norm * diamagnetic), float(-norm * crossed))

    def free(self) -> Terms:
        """The terms with no coupling, which need no noise."""
        free = self._factor * free_green(self.model)[:, None].to(self._factor.dtype)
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
    """The superfluid density ρs, exactly and in the paper's form ¼ [Λxx(2π/L, 0) − Λxx(0, 2π/L)].

    By the Ward identity the first Λxx equals its own diamagnetic term on every field, so it takes no solves.

    Args:
        every: The samples between two measurements.
        noise_vectors: How many to use on each field; 2 or more. More vectors cut the noise faster than more samples do.
        tolerance: The relative residual of each solve.
    """

    main_number = "superfluid_density"

    def __init__(self, every: int = 32, noise_vectors: int = 4, tolerance: float = 1e-4) -> None:
        require_two_loops(noise_vectors)
        super().__init__(every, noise_vectors, tolerance)

    def setup(self, chain: Chain) -> None:
        require_hoppings(chain.model, "superfluid_density")
        self._response = CurrentResponse(chain.model)

    def measure(self, chain: Chain, phi: Tensor) -> Measurements:
        propagator = chain.propagator(phi, self.tolerance)
        return dict(_measurements(self._response.estimate(propagator, self.noise_vectors, chain.generator(self))))

    @staticmethod
    def free_values(model: SpinFermionModel) -> dict[str, float]:
        return free_superfluid_density(model)
