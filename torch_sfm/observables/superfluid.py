"""The superfluid density, and the current correlator Λxx.

Both come from the second derivative of log det D in a vector potential. With the current J and the Green function 𝒢,
that has three kinds of terms: the "bubble" tr(J 𝒢 J 𝒢), the product of two "loops" tr(J 𝒢), and the "contact" term
tr(Q 𝒢), where Q is the second derivative of D. The first two make up Λxx, and the last is the diamagnetic term.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sfm.chain import Chain
from torch_sfm.chain.state import Measurements
from torch_sfm.fermions import Propagator
from torch_sfm.fermions.born import BornGreen, born_green
from torch_sfm.memory import return_free_memory
from torch_sfm.model import SpinFermionModel
from torch_sfm.observables.current import GaugeVertex, require_hoppings
from torch_sfm.observables.fermion_tools import free_green, phase_noise, solve_by_band
from torch_sfm.observables.loops import TwoLoopObservable, mean_of_distinct_pairs
from torch_sfm.solvers.vectors import real_dot

_LOOPS_PER_BUBBLE = 4  # the product of two loops is the noisiest term, so it gets the most noise vectors


class Terms(NamedTuple):
    """The parts of the response to a wave of the vector potential along x.

    Attributes:
        correlator: Λxx at the wave's momentum.
        diamagnetic: The diamagnetic term for the same wave.
        crossed_diamagnetic: The diamagnetic term for a wave that runs along the other axis.
    """

    correlator: float
    diamagnetic: float
    crossed_diamagnetic: float


class CurrentResponse:
    """Estimates the terms of ρs = ¼ (diamagnetic − Λxx) on a field, for one direction of the wave.

    Each noise vector also goes through BornGreen, whose traces are known, and only the difference is estimated.
    """

    def __init__(self, model: SpinFermionModel, longitudinal: bool = False) -> None:
        self.model = model
        self.current = GaugeVertex(model, 1, longitudinal)
        self.contacts = [GaugeVertex(model, 2, longitudinal), GaugeVertex(model, 2, not longitudinal)]
        self.contacts.append(GaugeVertex(model, 2, longitudinal, two_currents=True))
        shift = model.shift_eigenvalues().to(model.dtype.to_complex())
        # The vertices multiply D⁻¹ · _shift, which is 𝒢 · _factor.
        self._shift = model.slices.source_shift(shift)
        self._factor = self._shift / shift

    def _loop(self, noise: Tensor, solution: Tensor) -> float:
        """Estimate Im tr(J 𝒢). Time reversal flips J, so the real part of that trace is only noise."""
        return real_dot(self.current(noise).mul_(1j), solution)

    def _born_errors(self, born: BornGreen, noise_vectors: int, generator: torch.Generator) -> np.ndarray:
        """Return by how much each of the next noise vectors misses the approximation's loop, which is known exactly.

        The generator is left as it was, so that the solves get the same vectors.
        """
        exact = self.current.loop(lambda steps, axis: self._factor * born.elements(steps, axis))
        approximate = born.operator()
        state = generator.get_state()
        errors = np.zeros(noise_vectors)
        for index in range(noise_vectors):
            noise = phase_noise(self.model, generator)
            errors[index] = self._loop(noise, approximate(self._factor * noise)) - exact
        generator.set_state(state)
        return errors

    def estimate(self, propagator: Propagator, noise_vectors: int, generator: torch.Generator) -> Terms:
        """Estimate the terms on the propagator's field, from so many noise vectors."""
        current = self.current
        born = born_green(propagator)
        diagonal = self._factor * born.diagonal
        loops = -self._born_errors(born, noise_vectors, generator)
        del born  # the solves below set a run's peak memory
        return_free_memory(propagator.complement.field)
        bubbles = []
        contacts = []
        for index in range(noise_vectors):
            noise = phase_noise(self.model, generator)
            # `within_bands` lacks the blocks of 𝒢 between the two bands, which would add only noise to a single trace.
            within_bands, whole = solve_by_band(propagator.solve, self._shift * noise)
            loops[index] += self._loop(noise, within_bands)
            if index % _LOOPS_PER_BUBBLE == 0:
                # The diagonal part's traces are known exactly, so the noise has to estimate only what is left.
                within_bands.addcmul_(diagonal, noise, value=-1)
                contacts.append(
                    [contact.trace(diagonal) + real_dot(noise, contact(within_bands)) for contact in self.contacts]
                )
                whole = propagator.solve(current(whole).mul_(self._shift))  # it is now 𝒢 J 𝒢 on the noise
                whole.addcmul_(diagonal, current(diagonal * noise), value=-1)
                bubbles.append(current.bubble(diagonal) + real_dot(current(noise), whole))
            del within_bands, whole
        two_loops = float(mean_of_distinct_pairs(torch.from_numpy(loops)))
        return self._terms(self.model.n_flavors * two_loops + np.mean(bubbles), np.mean(contacts, axis=0))

    def _terms(self, correlator: float, contacts: np.ndarray) -> Terms:
        """Turn the traces into the terms, for each unit of space and imaginary time."""
        norm = 2 * self.model.n_flavors / (self.model.beta * self.model.lattice.n_sites)
        diamagnetic, crossed, two_currents = contacts
        correlator -= two_currents  # two currents within one slice are the correlator at equal times
        return Terms(float(-norm * correlator), float(-norm * diamagnetic), float(-norm * crossed))

    def free(self) -> Terms:
        """Return the terms of fermions with no coupling, which need no noise."""
        free = self._factor * free_green(self.model)[:, None].to(self._factor.dtype)
        return self._terms(self.current.bubble(free), np.array([contact.trace(free) for contact in self.contacts]))


def _measurements(terms: Terms) -> dict[str, float]:
    """Return the measured numbers, from the terms of a transverse wave."""
    transverse = terms.correlator
    longitudinal = terms.crossed_diamagnetic  # by the Ward identity, this equals Λxx of a longitudinal wave
    return {
        "superfluid_density": (terms.diamagnetic - transverse) / 4,
        "superfluid_density_paper": (longitudinal - transverse) / 4,
        "lambda_xx_transverse": transverse,
        "lambda_xx_longitudinal": longitudinal,
    }


class SuperfluidDensity(TwoLoopObservable):
    """The superfluid density ρs, exactly and in the paper's form ¼ [Λxx(2π/L, 0) − Λxx(0, 2π/Ly)].

    By the Ward identity the first Λxx equals its own diamagnetic term on every field, so it takes no solves.

    Args:
        every: The samples between two measurements.
        noise_vectors: How many to use on each field; 2 or more. More vectors cut the noise faster than more samples do.
        tolerance: The relative residual of each solve.
    """

    gives = ("superfluid_density", "superfluid_density_paper", "lambda_xx_transverse", "lambda_xx_longitudinal")
    main_number = "superfluid_density"

    def __init__(self, every: int = 32, noise_vectors: int = 4, tolerance: float = 1e-4) -> None:
        super().__init__(every, noise_vectors, tolerance)

    def setup(self, chain: Chain) -> None:
        require_hoppings(chain.model, "superfluid_density")
        self._response = CurrentResponse(chain.model)

    def measure(self, chain: Chain, phi: Tensor) -> Measurements:
        propagator = self.propagator(chain, phi)
        return dict(_measurements(self._response.estimate(propagator, self.noise_vectors, chain.generator(self))))

    @staticmethod
    def free_values(model: SpinFermionModel) -> dict[str, float]:
        """Return both forms of ρs for free fermions on the model's lattice. They vanish only as L → ∞."""
        values = _measurements(CurrentResponse(model).free())
        return {name: value for name, value in values.items() if name.startswith("superfluid")}
