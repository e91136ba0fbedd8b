"""An approximate Green function on one field, whose traces are known exactly.

An observable sends its noise through both the true Green function and this one, and estimates only the trace of their
difference. The approximation can therefore cause no bias. The better it is, the less noise is left.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torch_sfm.fermions.matrices.bands import BandMatrices
from torch_sfm.fermions.matrices.schur import SchurComplement
from torch_sfm.fermions.propagator import Propagator
from torch_sfm.kernel.interface import Sandwich
from torch_sfm.lattice.fourier import SPACETIME


class BornGreen(ABC):
    """The base of the approximations to the blocks of the Green function 𝒢 within each band. `born_green` makes one.

    The scattering that returns a fermion to its own wave is the self-energy, and is summed to all orders. That which
    takes it to another wave of its band is kept to its lowest order.

    Attributes:
        diagonal: The approximation's diagonal on the waves, of shape (2, 1, N, L, Ly).
    """

    def _resum(self, propagator: Propagator, self_energy: Tensor, kinetic: Tensor) -> None:
        """Set the diagonal, and the dressed tables that stand before and after a scattering."""
        free, out, into = (leg[:, 0] for leg in propagator.legs)
        shift = propagator.model.shift_eigenvalues().to(kinetic.dtype)
        resummed = kinetic * (kinetic - self_energy).reciprocal()  # much faster than a complex division
        self._after = out * resummed
        self._before = resummed * into * shift
        self.diagonal = (free * shift + out * self_energy * self._before)[:, None]

    @abstractmethod
    def _scattering(self, steps: int, axis: int) -> Tensor:
        """Return the amplitude of the scattering whose `elements` have these arguments."""

    def elements(self, steps: int, axis: int) -> Tensor:
        """Return the elements that take the wave k − steps · 2π/L to k, averaged over spin.

        Args:
            steps: The change of the momentum, in units of 2π/L, where L is the size along that axis. It must not be
                a multiple of L.
            axis: −2 if the change is along x, and −1 if it is along y.
        """
        return (self._after * self._scattering(steps, axis) * self._before.roll(steps, axis))[:, None]

    @abstractmethod
    def operator(self) -> Callable[[Tensor], Tensor]:
        """Return a function that applies the approximation to a spinor on the waves.

        It keeps only its own tables, so that the memory of this object can be freed before the solves begin.
        """

    @classmethod
    def first_order(cls, propagator: Propagator, source: Tensor) -> Tensor | None:
        """Return the term of first order in V within the bands of D⁻¹ · source, or None if there is none.

        It has no diagonal, and so adds only noise to an estimate of that.
        """
        return None


class FirstBorn(BornGreen):
    """The approximation for a coupling to the density, in which a fermion is scattered once, within its band.

    Args:
        propagator: It holds the model and the field.
    """

    def __init__(self, propagator: Propagator) -> None:
        assert isinstance(propagator.complement, BandMatrices)
        self._matrices = propagator.complement
        self._modes = self._matrices.potential_modes()
        kinetic = self._matrices.tables.kinetic[propagator.model.dtype]
        self._resum(propagator, self._matrices.mean_self_energy().to(kinetic.dtype), kinetic)

    def _scattering(self, steps: int, axis: int) -> Tensor:
        return -self._modes.roll(-steps, axis)[:, :1, :1, :1]

    def operator(self) -> Callable[[Tensor], Tensor]:
        matrices, after, before = self._matrices, self._after[:, None], self._before[:, None]
        # The uniform part of the potential is in the self-energy already, so it is taken out of the scattering.
        diagonal = self.diagonal + after * self._modes[:, None, :1, :1, :1] * before
        return lambda source: diagonal * source - after * matrices.apply_vertex(before * source)

    @classmethod
    def first_order(cls, propagator: Propagator, source: Tensor) -> Tensor:
        born = cls(propagator)
        source = source / propagator.model.shift_eigenvalues().to(source.dtype)  # since 𝒢 = D⁻¹T
        return born.operator()(source).addcmul_(born.diagonal, source, value=-1)


class SecondBorn(BornGreen):
    """The approximation for the coupling to the spin, in which a fermion is scattered into the other band and back.

    Args:
        propagator: It holds the model and the field.
    """

    def __init__(self, propagator: Propagator) -> None:
        model = propagator.model
        dtype = model.dtype.to_complex()
        self._complement = propagator.complement
        vertex = (self._complement.kernel.coupling * self._complement.field).to(model.dtype)
        self._vertex_modes = torch.fft.fftn(vertex, dim=SPACETIME, norm="forward")
        kinetic = model.kinetic_eigenvalues().to(dtype)

        correlation = self._vertex_correlation(0, -1)
        fluctuation = correlation - correlation.mean()  # the uniform part would be counted twice in the other band
        self._middle = model.vertex.scattered(1 / kinetic)
        # The fermion is dressed once while it is in the other band. Doing so again cuts no more noise.
        self._middle = model.vertex.scattered(1 / (kinetic - self._convolve(fluctuation)))
        self._self_energy = self._convolve(correlation)
        self._resum(propagator, self._self_energy, kinetic)

    def _vertex_correlation(self, steps: int, axis: int) -> Tensor:
        """The product of the vertex on two sites, against their distance, averaged with a wave of `steps` periods."""
        power = (self._vertex_modes * self._vertex_modes.conj().roll(steps, axis)).sum(0)
        return torch.fft.ifftn(power, norm="forward")

    def _convolve(self, correlation: Tensor) -> Tensor:
        """The elements of V · middle · V that belong to this correlation of the vertex, averaged over spin."""
        return torch.fft.fftn(correlation * torch.fft.ifftn(self._middle, dim=SPACETIME), dim=SPACETIME)

    def _scattering(self, steps: int, axis: int) -> Tensor:
        return self._convolve(self._vertex_correlation(steps, axis))

    def operator(self) -> Callable[[Tensor], Tensor]:
        complement = self._complement
        diagonal = self.diagonal[:, 0] - self._after * self._self_energy * self._before
        tables = self._after, self._middle, self._before, diagonal
        sandwiches = [Sandwich(*(complement.kernel.table(table[band]) for table in tables)) for band in range(2)]
        return lambda source: torch.stack(list(map(complement.kernel.act, sandwiches, source)))


_APPROXIMATIONS: dict[type, type[FirstBorn | SecondBorn]] = {BandMatrices: FirstBorn, SchurComplement: SecondBorn}


def born_green(propagator: Propagator) -> BornGreen:
    """Return the approximate Green function on a propagator's field."""
    return _APPROXIMATIONS[type(propagator.complement)](propagator)


def without_first_order(propagator: Propagator, source: Tensor, solution: Tensor) -> Tensor:
    """Return the `solution` D⁻¹ · source less its `first_order`, which leaves a quieter estimate of the diagonal."""
    term = _APPROXIMATIONS[type(propagator.complement)].first_order(propagator, source)
    return solution if term is None else solution - term
