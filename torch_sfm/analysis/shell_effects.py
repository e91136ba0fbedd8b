"""How far a lattice's few momenta move the one-loop critical r, and which twist moves it least."""

import functools
import itertools
import json
from dataclasses import dataclass

import numpy as np
import torch

from torch_sfm.model import SpinFermionModel
from torch_sfm.model.bands import read_bands
from torch_sfm.model.lattice import momenta
from torch_sfm.model.slicing import SLICINGS
from torch_sfm.model.twist import twisted_momenta

# The lattice that stands for an infinite one must outgrow the thermal length, which is about β.
_SITES_PER_BETA, _LARGE_SIZES = 4, (96, 256)
_LARGE_TWIST = (0.5, 0.25)
_FREQUENCIES = 3  # a twist is judged at the lowest few, so that a lucky cancellation at ω = 0 does not win
_TWIST_PARTS = (0.0, 0.25, 0.5, 0.75, 1.0)


@dataclass(frozen=True)
class ShellEffect:
    """Both shifts are the one-loop critical r less that of an infinite lattice."""

    shift: float
    best_twist: tuple[float, float]
    best_shift: float


@functools.cache
def _bubble(bands: str, n_slices: int, dtau: float, slicing: str, size: int, twist: tuple[float, ...]) -> np.ndarray:
    """The mean of Gx(θ, k) Gy(θ + ω, k + Q) at the lowest ω. It goes row by row, so a large lattice takes no memory."""
    band_x, band_y = read_bands(json.loads(bands))[1]
    shift = torch.from_numpy(np.exp(1j * (momenta(n_slices) + np.pi / n_slices)))[:, None]
    all_kx, ky = twisted_momenta(size, list(twist))
    sums = np.zeros(_FREQUENCIES)
    for kx in all_kx:
        energies = band_x.energy(kx, ky), band_y.energy(kx + np.pi, ky + np.pi)
        x, y = (1 / SLICINGS[slicing].kinetic(shift, dtau * torch.from_numpy(energy)) for energy in energies)
        sums += [float((x * y.roll(omega, 0)).real.sum()) for omega in range(_FREQUENCIES)]
    return sums / (n_slices * size**2)


def shell_effect(model: SpinFermionModel) -> ShellEffect:
    """That of the model's built-in bands and uniform coupling."""
    bubble = functools.partial(_bubble, json.dumps(model.bands), model.n_slices, model.dtau, model.slicing)
    large_size = max(int(np.clip(_SITES_PER_BETA * model.beta, *_LARGE_SIZES)), 2 * model.L)
    large = bubble(large_size, _LARGE_TWIST)

    def shifts(twist: tuple[float, ...]) -> np.ndarray:
        return np.asarray(-4 * model.n_flavors * model.coupling**2 / model.dtau * (bubble(model.L, twist) - large))

    parts = _TWIST_PARTS if model.n_flavors % 2 == 0 else (0.0, 1.0)
    best = min(itertools.product(parts, parts), key=lambda twist: round(float(np.linalg.norm(shifts(twist))), 9))
    return ShellEffect(float(shifts(tuple(model.twist))[0]), best, float(shifts(best)[0]))
