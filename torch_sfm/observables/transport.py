"""The correlator Λxx of the total current along x, from which the conductivity follows."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_sfm.chain import Chain, Spectrum
from torch_sfm.chain.state import Measurements
from torch_sfm.fermions import Propagator
from torch_sfm.model import SpinFermionModel
from torch_sfm.observables.current import require_hoppings
from torch_sfm.observables.fermion_tools import random_phases
from torch_sfm.observables.green import occupation
from torch_sfm.observables.loops import TwoLoopObservable, loop_profiles, mean_of_distinct_pairs

# The noise of the loops is weighted with this power of 𝒢. In the main job that cuts the error of Λ(β/2) threefold.
_WEIGHTING = 1 / 3


def band_derivatives(model: SpinFermionModel) -> Tensor:
    """∂ε/∂kx and ∂²ε/∂kx² for each band, of shape (2, 2, L, Ly). The first is the velocity."""
    kx, ky = np.meshgrid(*model.fermion_momenta(), indexing="ij")
    tables = np.zeros((2, 2, *model.lattice.sizes))
    for index, band in enumerate(model.band_pair):
        for (dx, dy), t in band.hoppings.items():
            tables[0, index] += 2 * t * dx * np.sin(dx * kx + dy * ky)
            tables[1, index] += 2 * t * dx**2 * np.cos(dx * kx + dy * ky)
    return torch.as_tensor(tables, device=model.device)


def _overlap_on_slices(left: Tensor, right: Tensor, tables: Tensor) -> Tensor:
    """left† O right on each time slice, for each operator O that `tables` gives over band and k."""
    left, right = (torch.fft.ifft(spinor, dim=2, norm="ortho") for spinor in (left, right))
    products = (left.conj() * right).sum(1).to(torch.complex128)
    return torch.einsum("obxy,btxy->ot", tables.to(products.dtype), products)


def _connected(propagator: Propagator, velocity: Tensor, generator: torch.Generator) -> Tensor:
    """The part of Λ(τ) with one fermion loop, from a source on one random time slice."""
    model = propagator.model
    start = int(torch.randint(model.n_slices, (), generator=generator, device=model.device))
    source = torch.zeros((2, 2, *model.lattice_shape), dtype=model.dtype.to_complex(), device=model.device)
    source[:, :, start] = random_phases(model, (2, 2, *model.lattice.sizes), generator)
    source = torch.fft.fft(source, dim=2, norm="ortho")
    forward = propagator.green(velocity[:, None, None].to(model.dtype) * source)
    backward = propagator.green(source, adjoint=True)
    # The first term is there because the two currents may stand at the same time.
    (correlator,) = _overlap_on_slices(source - backward, forward, velocity[None])
    return model.n_flavors / model.lattice.n_sites * correlator.real.roll(-start)


def _numbers(model: SpinFermionModel, in_time: Tensor, diamagnetic: float) -> dict[str, float]:
    middle = float(in_time[model.n_slices // 2] + in_time[(model.n_slices + 1) // 2]) / 2
    return {"dc_conductivity": model.beta**2 / math.pi * middle, "diamagnetic": diamagnetic}


class Transport(TwoLoopObservable):
    """The current correlator Λxx(iΩ) at q = 0, for all flavors together and for each site, with its disconnected part.

    It also gives the diamagnetic term K, the response K − Λxx(iΩ) = Ω σ(iΩ), and the estimate β² Λxx(τ = β/2) / π of
    the DC conductivity. That estimate holds only if σ(ω) is nearly constant up to ω ≈ 2πT.

    Args:
        every: The samples between two measurements.
        noise_vectors: How many to use for the disconnected part; 2 or more. Each takes two solves, as does the
            connected part.
        tolerance: The relative residual of each solve.
    """

    arrays = ("lambda_xx", "lambda_xx_disconnected", "current_response")
    gives = ("dc_conductivity", "diamagnetic", *arrays)
    main_number = "dc_conductivity"

    def setup(self, chain: Chain) -> None:
        require_hoppings(chain.model, "transport")
        self._tables = band_derivatives(chain.model)

    def measure(self, chain: Chain, phi: Tensor) -> Measurements:
        model = chain.model
        generator = chain.generator(self)
        propagator = self.propagator(chain, phi)
        velocity, curvature = self._tables
        profile = partial(_overlap_on_slices, tables=self._tables)
        loops = model.n_flavors * loop_profiles(propagator, profile, self.noise_vectors, generator, _WEIGHTING)
        diamagnetic = float(2 * model.n_flavors * curvature.sum() - loops[:, 1].real.mean()) / model.lattice.n_sites
        # By time reversal the current on a field is imaginary, so its square is negative.
        current_modes = torch.fft.fft(loops[:, 0].imag, norm="ortho")
        disconnected = -model.dtau / model.lattice.n_sites * mean_of_distinct_pairs(current_modes)
        whole = disconnected + model.dtau * torch.fft.fft(_connected(propagator, velocity, generator)).real
        return {
            "lambda_xx": Spectrum(whole, ("omega",)),
            "lambda_xx_disconnected": Spectrum(disconnected, ("omega",)),
            "current_response": Spectrum(diamagnetic - whole, ("omega",)),
            **_numbers(model, torch.fft.ifft(whole).real / model.dtau, diamagnetic),
        }

    @staticmethod
    def free_values(model: SpinFermionModel) -> dict[str, float]:
        velocity, curvature = band_derivatives(model)
        filled = occupation(model, model.free_propagator())
        per_site = model.n_flavors / model.lattice.n_sites
        constant = per_site * (velocity.square() * filled * (1 - filled / 2)).sum()  # a free current never decays
        return _numbers(model, constant.expand(model.n_slices), per_site * float((curvature * filled).sum()))
