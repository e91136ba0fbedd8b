"""The susceptibilities to d-wave and s-wave pairing."""

import torch
from torch import Tensor

from torch_sfm.chain import Chain, Spectrum
from torch_sfm.chain.state import Measurements
from torch_sfm.model import SpinFermionModel
from torch_sfm.observables.fermion_tools import StochasticObservable, free_green, only_band, phase_noise
from torch_sfm.observables.green import green_spectrum
from torch_sfm.solvers.vectors import precise_dot


def end_correction(model: SpinFermionModel, density: float) -> float:
    """Return what gives both ends of the sum over τ half a weight, where `density` is that of both bands together.

    The sum holds τ = 0⁺ whole and τ = β⁻ not at all, and the second exceeds the first by density − 2. That is an error
    of first order in Δτ. Linear slices have others of that order, and keep the plain sum.
    """
    return model.dtau * (density - 2) / 2 if model.slices.error_order == 2 else 0.0


def _density(green: Tensor) -> float:
    """Return the density of both bands and spins together, from the diagonal of 𝒢 for one spin."""
    return 4 * (1 - float(green.real.mean(dtype=torch.float64)))


def uncorrelated_pairing(model: SpinFermionModel, green: Tensor) -> float:
    """Either susceptibility for two independent fermions, where `green` is the diagonal of 𝒢 for one spin."""
    squares = model.dtau / model.lattice.volume * float(green.abs().square().sum())
    return squares + end_correction(model, _density(green))


class Pairing(StochasticObservable):
    """The pairing susceptibilities `pairing_d` and `pairing_s`, of one flavor and for each site.

    The pair is ψx↑ψx↓ ∓ ψy↑ψy↓ on a site, and the minus sign is d-wave. Time reversal turns its correlator into a sum
    of |𝒢|², in which the blocks between the bands count for d-wave and against s-wave. One solve gives both.
    A coupling to the density has no such blocks, so the two are then equal.
    It also gives G, from which the analysis finds the part that is due to the interaction between the two fermions.

    Args:
        every: The samples between two measurements.
        noise_vectors: How many to use on each field. Each band of each one takes a solve.
        tolerance: The relative residual of each solve.
    """

    arrays = ("pairing_channels", "pairing_green")
    gives = ("pairing_d", "pairing_s", "pairing_density", *arrays)
    main_number = "pairing_d"

    def measure(self, chain: Chain, phi: Tensor) -> Measurements:
        model = chain.model
        propagator = self.propagator(chain, phi)
        within = 0.0
        between = 0.0
        diagonal = torch.zeros((2, *model.lattice_shape), dtype=model.dtype.to_complex(), device=model.device)
        for _ in range(self.noise_vectors):
            noise = phase_noise(model, chain.generator(self))
            for band in range(2):
                solution = propagator.solve(only_band(band, noise))  # T is unitary, so D⁻¹ has the squares of 𝒢
                within += precise_dot(solution[band], solution[band])
                between += precise_dot(solution[1 - band], solution[1 - band])
                diagonal[band] += (noise[band].conj() * solution[band]).mean(0) / self.noise_vectors
        norm = model.dtau / (2 * model.lattice.volume * self.noise_vectors)
        density = _density(model.shift_eigenvalues() * diagonal)
        d_wave = norm * (within + between) + end_correction(model, density)
        s_wave = norm * (within - between) + end_correction(model, density)
        return {
            "pairing_d": d_wave,
            "pairing_s": s_wave,
            "pairing_density": density,
            # Arrays are all cut into the same blocks, so these two give the error of their difference.
            "pairing_channels": Spectrum(phi.new_tensor([d_wave, s_wave]), ("channel",)),
            "pairing_green": green_spectrum(model, diagonal),
        }

    @staticmethod
    def free_values(model: SpinFermionModel) -> dict[str, float]:
        return dict.fromkeys(("pairing_d", "pairing_s"), uncorrelated_pairing(model, free_green(model)))
