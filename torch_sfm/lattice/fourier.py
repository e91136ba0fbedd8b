"""Fourier transforms of the boson field, and reflections of their tables. The last three axes are τ, x, y."""

import numpy as np
import torch
from torch import Tensor

SPACETIME = (-3, -2, -1)


def momenta(size: int) -> np.ndarray:
    """Return the momenta 2πm/size of a periodic axis in FFT order: zero, the positive ones, then the negative ones."""
    return 2 * np.pi * np.fft.fftfreq(size)


def unitary_fft(sites: Tensor) -> Tensor:
    """Return the unitary Fourier transform of a complex field that is periodic along τ, x and y."""
    return torch.fft.fftn(sites, dim=SPACETIME, norm="ortho")


def unitary_ifft(waves: Tensor) -> Tensor:
    """Return the field that has this transform. This is the inverse of `unitary_fft`."""
    return torch.fft.ifftn(waves, dim=SPACETIME, norm="ortho")


def to_modes(field: Tensor) -> Tensor:
    """Return the unitary Fourier transform of a real field.

    Only the modes with q_y ≥ 0 are kept, since the others are their complex conjugates.
    """
    return torch.fft.rfftn(field, dim=SPACETIME, norm="ortho")


def from_modes(modes: Tensor) -> Tensor:
    """Return the real field that has these modes. This is the inverse of `to_modes`."""
    return torch.fft.irfftn(modes, dim=SPACETIME, norm="ortho")


def squared_modulus(z: Tensor) -> Tensor:
    """Return |z|², without the square root that `abs` would take."""
    return torch.addcmul(z.real.square(), z.imag, z.imag)


def reflect(table: Tensor, axis: int) -> Tensor:
    """Turn a table of f(q) into one of f(−q), along one axis that is in FFT order."""
    return table.flip(axis).roll(1, axis)


def make_real(modes: Tensor) -> Tensor:
    """Give modes the symmetry of those of a real field, in place, and return them. Their last axis is (re, im).

    The planes q_y = 0 and q_y = π hold each mode together with its opposite, and the two must be conjugates.
    """
    planes = torch.view_as_complex(modes)[..., :: modes.shape[-2] - 1]
    planes.add_(reflect(reflect(planes, -3), -2).conj()).div_(2)
    return modes


def fold(table: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Average over q → −q along each axis, and keep q ≥ 0."""
    for axis in axes:
        non_negative = table.shape[axis] // 2 + 1
        table = (table + reflect(table, axis)).narrow(axis, 0, non_negative) / 2
    return table


def folded_index(size: int) -> np.ndarray:
    """Return, for each q in FFT order, the index of |q| along an axis that `fold` has halved."""
    index = np.arange(size)
    return np.minimum(index, size - index)
