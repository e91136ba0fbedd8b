"""Fourier transforms of the boson field, and the lattice's symmetries. The last three axes are τ, x, y."""

import numpy as np
import torch
from torch import Tensor

SPACETIME = (-3, -2, -1)


def momenta(size: int) -> np.ndarray:
    """2πm/size, in FFT order."""
    return 2 * np.pi * np.fft.fftfreq(size)


def to_modes(field: Tensor) -> Tensor:
    """The unitary transform of a real field. Only q_y ≥ 0 is kept: the rest are conjugates."""
    return torch.fft.rfftn(field, dim=SPACETIME, norm="ortho")


def from_modes(modes: Tensor) -> Tensor:
    return torch.fft.irfftn(modes, dim=SPACETIME, norm="ortho")


def squared_modulus(z: Tensor) -> Tensor:
    return torch.addcmul(z.real.square(), z.imag, z.imag)


def reflect(table: Tensor, axis: int) -> Tensor:
    """f(q) → f(−q) along one axis in FFT order."""
    return table.flip(axis).roll(1, axis)


def shift_by_q(table: Tensor) -> Tensor:
    """f(k) → f(k + Q), which is its own inverse."""
    half = table.shape[-1] // 2
    return table.roll((half, half), (-2, -1))


def fold(table: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Average over q → −q along each axis, and keep q ≥ 0."""
    for axis in axes:
        table = (table + reflect(table, axis)).narrow(axis, 0, table.shape[axis] // 2 + 1) / 2
    return table


def folded_index(size: int) -> np.ndarray:
    """For each q in FFT order, the place of |q| in a folded axis."""
    index = np.arange(size)
    return np.minimum(index, size - index)


def symmetrize_modes(table: Tensor) -> Tensor:
    """Average a real table over `to_modes`' modes under all reflections and the swap of x and y."""
    n_slices, size = table.shape[-3:-1]
    folded = fold(table, (-3, -2))
    folded = (folded + folded.transpose(-2, -1)) / 2
    for axis, length in ((-3, n_slices), (-2, size)):
        folded = folded.index_select(axis, torch.as_tensor(folded_index(length), device=table.device))
    return folded
