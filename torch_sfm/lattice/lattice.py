"""The lattice: its sizes, its boundaries, its momenta and the wave vector of the order."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_sfm.lattice.fourier import fold, folded_index, momenta


@dataclass(frozen=True)
class Lattice:
    """A periodic lattice of Lx × Ly sites and N slices of imaginary time. A model's own is `model.lattice`.

    Args:
        Lx: The number of sites along x.
        Ly: The number of sites along y.
        n_slices: The number N of slices.
        Q: The wave vector of the order, in units of π. Each of its two entries is 0 or 1.
        twist: The phases, in units of π, that a fermion gains on crossing the boundary along x and along y.
    """

    Lx: int
    Ly: int
    n_slices: int
    Q: tuple[int, int] = (1, 1)
    twist: tuple[float, float] = (0.0, 0.0)

    @property
    def sizes(self) -> tuple[int, int]:
        """The sizes (Lx, Ly) in space."""
        return self.Lx, self.Ly

    @property
    def shape(self) -> tuple[int, int, int]:
        """The sizes (N, Lx, Ly) along τ, x and y."""
        return self.n_slices, self.Lx, self.Ly

    @property
    def n_sites(self) -> int:
        """The number of sites in one slice."""
        return self.Lx * self.Ly

    @property
    def volume(self) -> int:
        """The number of sites in all slices together."""
        return self.n_slices * self.n_sites

    @property
    def is_square(self) -> bool:
        """Whether both sizes in space are the same."""
        return self.Lx == self.Ly

    @property
    def has_swap(self) -> bool:
        """Whether swapping x and y leaves the sizes and Q as they are."""
        return self.is_square and self.Q[0] == self.Q[1]

    @property
    def ordering_vector(self) -> np.ndarray:
        """Q as a momentum, such as (π, π)."""
        return np.pi * np.array(self.Q)

    def momenta(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of qx and of qy that the boson can have, each in FFT order."""
        return momenta(self.Lx), momenta(self.Ly)

    def fermion_momenta(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of kx and of ky that a fermion can have. A twist shifts them by π · twist / size."""
        kx, ky = (momenta(size) + np.pi * twist / size for size, twist in zip(self.sizes, self.twist, strict=True))
        return kx, ky

    def stagger(self) -> np.ndarray:
        """Return the sign exp(iQ·r) = (−1)^(Qx x + Qy y) of the order on each site, of shape (Lx, Ly)."""
        along_x, along_y = ((-1.0) ** (q * np.arange(size)) for q, size in zip(self.Q, self.sizes, strict=True))
        return np.outer(along_x, along_y)

    def shift_by_q(self, table: Tensor) -> Tensor:
        """Turn a table of f(k) into one of f(k + Q). Doing so twice gives f(k) again.

        Args:
            table: A tensor whose last two axes are kx and ky, in FFT order.
        """
        return table.roll((self.Q[0] * self.Lx // 2, self.Q[1] * self.Ly // 2), (-2, -1))

    def kept_modes(self, table: Tensor) -> Tensor:
        """Return the half qy ≥ 0 of a table, which is all that the Fourier transform of a real field keeps.

        Args:
            table: A tensor whose last axis is qy, in FFT order.
        """
        return table[..., : self.Ly // 2 + 1]

    def symmetrize_modes(self, table: Tensor) -> Tensor:
        """Average a real table over all reflections, and over the swap of x and y if the lattice has it.

        Args:
            table: A tensor over ω, qx and the `kept_modes` of qy.
        """
        folded = fold(table, (-3, -2))
        if self.has_swap:
            folded = (folded + folded.transpose(-2, -1)) / 2
        for axis, length in ((-3, self.n_slices), (-2, self.Lx)):
            folded = folded.index_select(axis, torch.as_tensor(folded_index(length), device=table.device))
        return folded
