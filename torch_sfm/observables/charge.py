"""The static susceptibilities of the total density n_x + n_y, and of the nematic density n_x − n_y."""

import torch
from torch import Tensor

from torch_sfm.chain import Chain, Spectrum
from torch_sfm.chain.state import Measurements
from torch_sfm.fermions import Propagator
from torch_sfm.lattice.fourier import SPACETIME
from torch_sfm.model import SpinFermionModel
from torch_sfm.observables.fermion_tools import free_green, only_band, random_phases
from torch_sfm.observables.loops import TwoLoopObservable, loop_profiles, mean_of_distinct_pairs


def _channels(by_band: Tensor) -> Tensor:
    """Turn a first axis over the bands into one over their sum and their difference."""
    return torch.stack([by_band[0] + by_band[1], by_band[0] - by_band[1]])


def _overlap_on_sites(left: Tensor, right: Tensor) -> Tensor:
    """Re left† right for each band and site, summed over spin and time. Time reversal leaves no imaginary part."""
    left, right = (torch.fft.ifft2(spinor, norm="ortho") for spinor in (left, right))
    return (left.conj() * right).real.sum((1, 2), dtype=torch.float64)


def _connected(propagator: Propagator, generator: torch.Generator) -> Tensor:
    """The part with one fermion loop, over both channels and all q, from a source on one random site."""
    model = propagator.model
    x, y = (int(torch.randint(size, (), generator=generator, device=model.device)) for size in model.lattice.sizes)
    source = torch.zeros((2, 2, *model.lattice_shape), dtype=model.dtype.to_complex(), device=model.device)
    source[..., x, y] = random_phases(model, (2, 2, model.n_slices), generator)
    source = torch.fft.fft2(source, norm="ortho")
    by_source = []
    for band in range(2):
        part = only_band(band, source)
        forward = propagator.green(part)
        backward = propagator.green(part, adjoint=True)
        # The first term is there because the two densities may stand at the same place and time.
        by_source.append(_channels(_overlap_on_sites(part - backward, forward)))
    correlator = torch.stack([by_source[0][0] + by_source[1][0], by_source[0][1] - by_source[1][1]])
    centred = correlator.roll((-x, -y), (1, 2))
    return model.n_flavors * model.dtau / model.n_slices * torch.fft.fft2(centred).real


def density_modes(model: SpinFermionModel, density: Tensor) -> Tensor:
    """The transform of a density over the sites, normalised so that its squared modulus is a susceptibility."""
    return model.beta**0.5 * torch.fft.fft2(density, norm="ortho")


def free_charge_susceptibility(model: SpinFermionModel) -> Tensor:
    """Either susceptibility with no coupling, over all q."""
    green = free_green(model)
    loop = torch.fft.ifftn(green, dim=SPACETIME) * torch.fft.fftn(green, dim=SPACETIME, norm="forward")
    correlator = -loop.real.sum((0, 1))
    correlator[0, 0] += green.real.mean(SPACETIME).sum()
    return 2 * model.n_flavors * model.dtau * torch.fft.fft2(correlator).real


class Charge(TwoLoopObservable):
    """The static susceptibilities of n_x + n_y and n_x − n_y over all q, for all flavors together and for each site.

    It stores their connected part, the mean square of the density's modes, and the mean density. The analysis makes
    the disconnected part from the last two, and adds it.

    Args:
        every: The samples between two measurements.
        noise_vectors: How many to use for the disconnected part; 2 or more. Each takes two solves, and the connected
            part takes four.
        tolerance: The relative residual of each solve.
    """

    gives = arrays = ("charge_connected", "charge_power", "charge_density")

    def measure(self, chain: Chain, phi: Tensor) -> Measurements:
        model = chain.model
        generator = chain.generator(self)
        propagator = self.propagator(chain, phi)
        empty = loop_profiles(propagator, _overlap_on_sites, self.noise_vectors, generator) / model.n_slices
        densities = torch.stack([_channels(model.n_flavors * (2 - estimate)) for estimate in empty])
        axes = ("channel", "qx", "qy")
        return {
            "charge_connected": Spectrum(_connected(propagator, generator), axes),
            "charge_power": Spectrum(mean_of_distinct_pairs(density_modes(model, densities)), axes),
            "charge_density": Spectrum(densities.mean(0), ("channel", "x", "y")),
        }
