"""The parts from which a fermionic observable is built: noise vectors, solves, transforms and traces.

A spinor has the shape (2, 2, N, L, Ly). Its first axis is the band, and its second the spin. "On the waves", the other
three are the frequency, kx and ky. "On the sites", they are τ, x and y.
"""

import functools
import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_sfm.chain import Chain, Observable
from torch_sfm.errors import require
from torch_sfm.fermions import Propagator
from torch_sfm.lattice.fourier import unitary_fft, unitary_ifft
from torch_sfm.limits import MOST_NOISE_VECTORS
from torch_sfm.model import SpinFermionModel

Operator = Callable[[Tensor], Tensor]

_GROUP = 6  # phases are drawn so many at a time, since each random number is costly


def check_noise_vectors(count: int) -> None:
    require(1 <= count <= MOST_NOISE_VECTORS, f"noise_vectors is {count}: it must be from 1 to {MOST_NOISE_VECTORS}")


@functools.cache
def _groups_of_phases(dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return every row of `_GROUP` phases that there can be."""
    return torch.tensor(list(itertools.product([1, 1j, -1, -1j], repeat=_GROUP)), dtype=dtype, device=device)


def random_phases(model: SpinFermionModel, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Draw an array whose entries are 1, i, −1 or −i."""
    groups = _groups_of_phases(model.dtype.to_complex(), model.device)
    count = math.prod(shape)
    choices = torch.randint(len(groups), (math.ceil(count / _GROUP),), generator=generator, device=model.device)
    return groups.index_select(0, choices).view(-1)[:count].view(shape)


def phase_noise(model: SpinFermionModel, generator: torch.Generator) -> Tensor:
    """Draw a noise vector η: a spinor whose entries are 1, i, −1 or −i.

    The mean of η†Aη is the trace of any matrix A. Its diagonal adds no noise, since each entry has the modulus 1.

    Args:
        model: It sets the spinor's shape, precision and device.
        generator: The source of the random numbers. In an observable, that is `chain.generator(self)`.
    """
    return random_phases(model, (2, 2, *model.lattice_shape), generator)


def _antiperiodic_phases(spinor: Tensor) -> Tensor:
    n_slices = spinor.shape[-3]
    angles = math.pi / n_slices * torch.arange(n_slices, dtype=torch.float64, device=spinor.device)
    return torch.exp(1j * angles).to(spinor.dtype)[:, None, None]


def to_sites(waves: Tensor) -> Tensor:
    """Return a spinor on the sites, where `model.D` acts. The transform is unitary.

    Args:
        waves: The spinor on the waves, where a propagator acts.
    """
    return unitary_ifft(waves) * _antiperiodic_phases(waves)


def to_waves(sites: Tensor) -> Tensor:
    """Return a spinor on the waves. This undoes `to_sites`.

    Args:
        sites: The spinor on the sites.
    """
    return unitary_fft(sites * _antiperiodic_phases(sites).conj())


def trace(operator: Operator, model: SpinFermionModel, generator: torch.Generator, noise_vectors: int = 1) -> complex:
    """Estimate the trace of a matrix over band, spin, time and space, as the mean of η†Aη over noise vectors η.

    The estimate has no bias. For a product of two traces, call this twice, so that no noise vector meets itself.

    Args:
        operator: A function that multiplies a spinor on the waves by the matrix A.
        model: It sets the spinors' shape, precision and device.
        generator: The source of the random numbers. In an observable, that is `chain.generator(self)`.
        noise_vectors: How many to average over.

    Examples:
        The density of one flavor, from its Green function at equal times:

        >>> import torch
        >>> from torch_sfm import SpinFermionModel
        >>> from torch_sfm.fermions import Propagator
        >>> model = SpinFermionModel(L=4, beta=0.4)
        >>> green = Propagator(model, torch.zeros(model.field_shape)).green
        >>> empty = trace(green, model, torch.Generator()).real / model.lattice.volume
        >>> round(4 - empty, 2)
        1.95
    """
    check_noise_vectors(noise_vectors)
    total = 0j
    for _ in range(noise_vectors):
        noise = phase_noise(model, generator)
        total += complex((noise.conj() * operator(noise.clone())).sum(dtype=torch.complex128))
    return total / noise_vectors


def only_band(band: int, source: Tensor) -> Tensor:
    """Return the spinor with the other band set to zero."""
    part = torch.zeros_like(source)
    part[band] = source[band]
    return part


def solve_by_band(solve: Operator, source: Tensor) -> tuple[Tensor, Tensor]:
    """Solve for each band of a source alone. Returns the solution without the blocks between the bands, and with them.

    Those blocks are odd in the field. They add nothing to a trace within the bands, but cause most of its noise.

    Args:
        solve: The method `solve` or `green` of a propagator.
        source: The spinor, on the waves.
    """
    from_x = solve(only_band(0, source))
    from_y = solve(only_band(1, source))
    return torch.stack([from_x[0], from_y[1]]), from_x.add_(from_y)


def free_green(model: SpinFermionModel) -> Tensor:
    """𝒢 = D⁻¹T on the waves with no coupling, of shape (2, N, L, Ly), in double precision."""
    return model.shift_eigenvalues() * model.free_propagator()


class StochasticObservable(Observable):
    """The base of an observable that solves for the fermions, on noise vectors. It checks and keeps these settings.

    Args:
        every: The samples between two measurements.
        noise_vectors: How many to use on each field.
        tolerance: The relative residual of each solve.
    """

    main_number = ""  # a number that it always measures, by which the analysis knows that it was on

    def __init__(self, every: int = 8, noise_vectors: int = 1, tolerance: float = 1e-4) -> None:
        super().__init__(every)
        check_noise_vectors(noise_vectors)
        require(0 < tolerance < 1, f"tolerance is {tolerance:g}: it must lie between 0 and 1")
        self.noise_vectors = int(noise_vectors)
        self.tolerance = float(tolerance)

    def propagator(self, chain: Chain, phi: Tensor) -> Propagator:
        """Return a solver for a field, with this observable's tolerance.

        Args:
            chain: The chain that is measured.
            phi: The field.
        """
        return chain.propagator(phi, self.tolerance)

    @staticmethod
    def free_values(model: SpinFermionModel) -> dict[str, float]:
        """Return what a built-in observable's numbers are with no coupling. The summary shows that beside them.

        Args:
            model: It gives the lattice and the bands.
        """
        return {}
