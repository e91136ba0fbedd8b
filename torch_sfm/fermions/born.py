"""An approximate Green function on one field, whose traces are known exactly.

An observable sends its noise through both the true Green function and this one, and estimates only the trace of their
difference. The approximation can therefore cause no bias. The better it is, the less noise is left.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_sfm.fermions.propagator import Propagator
from torch_sfm.kernel.interface import Sandwich
from torch_sfm.lattice import Lattice
from torch_sfm.lattice.fourier import SPACETIME


def _of_other_band(lattice: Lattice, table: Tensor) -> Tensor:
    """Give each band the table of the other at k + Q, which is where the vertex takes it."""
    return lattice.shift_by_q(table.flip(0))


class BornGreen:
    """The blocks of the Green function 𝒢 within each band, to second order in the vertex V, with dressed propagators.

    A fermion scatters into the other band and back. The part of that which returns it to its own wave is the
    self-energy, and is summed to all orders. The part which takes it to another wave is kept once.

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
        self._middle = _of_other_band(model.lattice, 1 / kinetic)
        # The fermion is dressed once while it is in the other band. Doing so again cuts no more noise.
        self._middle = _of_other_band(model.lattice, 1 / (kinetic - self._convolve(fluctuation)))
        self._self_energy = self._convolve(correlation)

        free, out, into = (leg[:, 0] for leg in propagator.legs)
        shift = model.shift_eigenvalues().to(dtype)
        resummed = 1 / (1 - self._self_energy / kinetic)
        self._after = out * resummed
        self._before = resummed * into * shift
        self.diagonal = (free * shift + out * self._self_energy * self._before)[:, None]  # of shape (2, 1, N, L, Ly)

    def _vertex_correlation(self, steps: int, axis: int) -> Tensor:
        """The product of the vertex on two sites, against their distance, averaged with a wave of `steps` periods."""
        power = (self._vertex_modes * self._vertex_modes.conj().roll(steps, axis)).sum(0)
        return torch.fft.ifftn(power, norm="forward")

    def _convolve(self, correlation: Tensor) -> Tensor:
        """The elements of V · middle · V that belong to this correlation of the vertex, averaged over spin."""
        return torch.fft.fftn(correlation * torch.fft.ifftn(self._middle, dim=SPACETIME), dim=SPACETIME)

    def elements(self, steps: int, axis: int) -> Tensor:
        """Return the elements that take the wave k − steps · 2π/L to k, averaged over spin.

        Args:
            steps: The change of the momentum, in units of 2π/L, where L is the size along that axis. It must not be
                a multiple of L.
            axis: −2 if the change is along x, and −1 if it is along y.
        """
        scattered = self._convolve(self._vertex_correlation(steps, axis))
        return (self._after * scattered * self._before.roll(steps, axis))[:, None]

    def operator(self) -> Callable[[Tensor], Tensor]:
        """Return a function that applies the approximation to a spinor on the waves.

        It keeps only its own tables, so that the memory of this object can be freed before the solves begin.
        """
        complement = self._complement
        diagonal = self.diagonal[:, 0] - self._after * self._self_energy * self._before
        tables = self._after, self._middle, self._before, diagonal
        sandwiches = [Sandwich(*(complement.kernel.table(table[band]) for table in tables)) for band in range(2)]

        def apply(source: Tensor) -> Tensor:
            kernel = complement.kernel
            result = torch.empty_like(source)
            for band, sandwich in enumerate(sandwiches):
                packed = kernel.pack(source[band])
                result[band] = kernel.unpack(kernel.apply(sandwich, packed, torch.empty_like(packed)))
            return result

        return apply
