"""G(iω,k), and the occupation that comes from the same solves."""

import torch
from torch import Tensor

from torch_sfm.chain import Chain, Spectrum
from torch_sfm.chain.state import Measurements
from torch_sfm.fermions import Propagator
from torch_sfm.fermions.born import without_first_order
from torch_sfm.lattice.fourier import fold
from torch_sfm.model import SpinFermionModel
from torch_sfm.observables.fermion_tools import StochasticObservable, phase_noise, solve_by_band


def inverse_diagonal(propagator: Propagator, generator: torch.Generator) -> Tensor:
    """An estimate of D⁻¹'s diagonal on the waves, averaged over spin: shape (2, N, L, Ly)."""
    noise = phase_noise(propagator.model, generator)
    within_bands, _ = solve_by_band(propagator.solve, noise)
    return (noise.conj() * without_first_order(propagator, noise, within_bands)).mean(1)


def green_function(model: SpinFermionModel, diagonal: Tensor) -> Tensor:
    """G(iω,k) from the diagonal of D⁻¹."""
    centred = model.slices.source_shift(model.shift_eigenvalues()).to(diagonal.dtype) * diagonal
    return -model.dtau * (centred - model.slices.green_offset).flip(1)  # ω = −θ/Δτ


def displaced_green(model: SpinFermionModel, green: Tensor) -> Tensor:
    """The diagonal of 𝒢 = D⁻¹T on the waves, from G(iω,k) at all ω. This undoes `green_function`."""
    shift = model.shift_eigenvalues()
    return (green.flip(1) / -model.dtau + model.slices.green_offset) * shift / model.slices.source_shift(shift)


def occupation(model: SpinFermionModel, diagonal: Tensor) -> Tensor:
    """n(k) of each band, summed over spin, from the diagonal of D⁻¹."""
    return 2 * (1 - (model.shift_eigenvalues() * diagonal).real.mean(1))


def green_spectrum(model: SpinFermionModel, diagonal: Tensor) -> Spectrum:
    """G(iω,k) from the diagonal of D⁻¹, averaged over those reflections that are symmetries of the model."""
    green = fold(green_function(model, diagonal), model.mirror_axes)
    if model.is_reversible:  # then G(−iω) is the conjugate of G(iω)
        green = ((green + green.flip(1).conj()) / 2)[:, : (model.n_slices + 1) // 2]
    return Spectrum(green, ("band", "fermion_omega", "kx", "ky"))


def _densities(filled: Tensor) -> dict[str, float]:
    return {"density_x": float(filled[0].mean()), "density_y": float(filled[1].mean())}


class Green(StochasticObservable):
    """The fermions' Green function G(iω,k), their occupation n(k), and the density of each band.

    The analysis derives G(τ,k), the self-energy and the spectral function from it.

    Args:
        every: The samples between two measurements.
        noise_vectors: How many to use on each field. Each takes two solves.
        tolerance: The relative residual of each solve.
    """

    arrays = ("green", "occupation")
    gives = ("density_x", "density_y", *arrays)
    main_number = "density_x"

    def __init__(self, every: int = 16, noise_vectors: int = 1, tolerance: float = 1e-5) -> None:
        super().__init__(every, noise_vectors, tolerance)

    def measure(self, chain: Chain, phi: Tensor) -> Measurements:
        model = chain.model
        propagator = self.propagator(chain, phi)
        diagonal = inverse_diagonal(propagator, chain.generator(self))
        for _ in range(self.noise_vectors - 1):
            diagonal += inverse_diagonal(propagator, chain.generator(self))
        diagonal /= self.noise_vectors
        filled = occupation(model, diagonal)
        return {
            "green": green_spectrum(model, diagonal),
            "occupation": Spectrum(fold(filled, model.mirror_axes), ("band", "kx", "ky")),
            **_densities(filled),
        }

    @staticmethod
    def free_values(model: SpinFermionModel) -> dict[str, float]:
        return _densities(occupation(model, model.free_propagator()))
