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
from torch_sfm.model.lattice import shift_by_q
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
        self.contacts = GaugeVertex(model, 2, longitudinal), GaugeVertex(model, 2, not longitudinal)

    def _mean_propagator(self, gap: float) -> Tensor:
        kinetic = self.model.kinetic_eigenvalues()[:, None]
        return (1 / (kinetic - gap / shift_by_q(kinetic.flip(0)))).to(self.model.dtype.to_complex())

    def estimate(self, propagator: Propagator, noise_vectors: int, generator: torch.Generator) -> Terms:
        model, current, mean = self.model, self.current, self._mean_propagator(propagator.complement.gap)
        loops, bubbles, contacts = np.zeros(noise_vectors), [], []
        for index in range(noise_vectors):
            noise = phase_noise(model, generator)
            rest, whole = solve_by_band(propagator, noise)
            rest.addcmul_(mean, noise, value=-1)
            # tr(J D⁻¹) is i times this: time reversal flips J.
            loops[index] = precise_dot(current(noise).mul_(1j), rest)
            if index % _LOOPS_PER_BUBBLE == 0:
                contacts.append([q.trace(mean) + precise_dot(noise, q(rest)) for q in self.contacts])
                whole = propagator.solve(current(whole)).addcmul_(mean, current(mean * noise), value=-1)
                bubbles.append(current.bubble(mean) + precise_dot(current(noise), whole))  # tr(J D⁻¹ J D⁻¹)
            del rest, whole  # these solves set a run's peak memory
        two_loops = (loops.sum() ** 2 - loops @ loops) / (noise_vectors * (noise_vectors - 1))  # no noise meets itself
        norm = 2 * model.n_flavors / (model.beta * model.L**2)
        correlator = -norm * (model.n_flavors * two_loops + np.mean(bubbles))
        return Terms(float(correlator), *map(float, -norm * np.mean(contacts, axis=0)))


class SuperfluidDensity(StochasticObservable):
    """ρs exactly, and in the paper's form ¼ [Λxx(2π/L, 0) − Λxx(0, 2π/L)].

    By the Ward identity the first Λxx equals its own diamagnetic term on every field, so it takes no solves.
    """

    def __init__(self, every: int = 32, noise_vectors: int = 4, tolerance: float = 1e-4) -> None:
        require(noise_vectors >= 2, f"noise_vectors is {noise_vectors}: a product of two loops needs 2 or more")
        super().__init__(every, noise_vectors, tolerance)

    def setup(self, chain: Chain) -> None:
        self._response = CurrentResponse(chain.model)

    def measure(self, chain: Chain, phi: Tensor) -> Measurements:
        propagator, generator = self.propagator(chain, phi), chain.generator(self)
        transverse, diamagnetic, longitudinal = self._response.estimate(propagator, self.noise_vectors, generator)
        return {
            "superfluid_density": (diamagnetic - transverse) / 4,
            "superfluid_density_paper": (longitudinal - transverse) / 4,
            "lambda_xx_transverse": transverse,
            "lambda_xx_longitudinal": longitudinal,
        }
