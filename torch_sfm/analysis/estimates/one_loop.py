"""The lattice action at one loop, which needs no run and leaves u out.

The shell effect is how far a small lattice's few momenta move the one-loop critical r. It depends on how close those
momenta happen to lie to the Fermi surface. A twist of the boundary conditions moves them, so this also finds the twist
with the smallest effect.
"""

import functools
import itertools
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torch_sfm.analysis.estimates.symmetries import near_symmetries
from torch_sfm.lattice import Lattice
from torch_sfm.lattice.fourier import momenta
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.bands import read_bands
from torch_sfm.model.slicing import SLICINGS
from torch_sfm.theory.one_loop import boson_precision, critical_r, softest_mode

# The lattice that stands for an infinite one must outgrow the thermal length, which is about β.
_SITES_PER_BETA = 4
_LARGE_SIZES = (96, 256)  # the limits on its L, unless twice the model's longer side is more
_LARGE_TWIST = (0.5, 0.25)
_FREQUENCIES = 3  # a twist is judged at the lowest few, so that a lucky cancellation at ω = 0 does not win
_TWIST_PARTS = (0.0, 0.25, 0.5, 0.75, 1.0)  # the twists that are tried along each axis
_TIE_DIGITS = 9  # twists whose effects agree to so many decimals tie, and the first wins, whatever the rounding


@dataclass(frozen=True)
class OneLoop:
    """The results of a model at one loop.

    Args:
        inverse_chi: χ⁻¹ over ω ≥ 0, qx ≥ 0 and qy ≥ 0. It is negative where one loop predicts order.
        critical_r: The r at which the first mode orders, at the model's own size and temperature.
        softest: The momentum (qx, qy) of that mode, counted from Q. It is (0, 0) if the order is at Q itself.
        uniform_r: The r at which χ⁻¹(0,0) vanishes. It is `critical_r` if the order is at Q.
    """

    inverse_chi: np.ndarray
    critical_r: float
    softest: tuple[float, float]
    uniform_r: float


def one_loop(model: SpinFermionModel) -> OneLoop:
    """Return χ⁻¹(ω,q) and the critical r at one loop, which is the random-phase approximation. It needs no run.

    The result's `inverse_chi` is an array over ω ≥ 0, qx ≥ 0 and qy ≥ 0. Its `critical_r` is the r at which χ⁻¹(0,q)
    first vanishes, and `softest` is that q, counted from Q.

    Args:
        model: The model, on its own lattice and at its own temperature. Its quartic coupling u is left out.

    Examples:
        >>> from torch_sfm import SpinFermionModel
        >>> from torch_sfm.analysis import one_loop
        >>> model = SpinFermionModel(L=4, beta=0.4, r=1.26)
        >>> result = one_loop(model)
        >>> result.inverse_chi.shape
        (3, 3, 3)
        >>> result.critical_r < model.r  # so one loop predicts no order at this high temperature
        True
    """
    precision = boson_precision(model)  # 1/⟨|φ̂|²⟩ of one component
    inverse_chi = near_symmetries(model, precision).quarter(precision).cpu().numpy() / (model.n_components * model.dtau)
    qx, qy = (float(q[index]) for q, index in zip(model.lattice.momenta(), softest_mode(precision), strict=True))
    uniform_r = model.r - float(precision[0, 0, 0]) / model.dtau
    return OneLoop(inverse_chi, critical_r(model, precision), (qx, qy), uniform_r)


@dataclass(frozen=True)
class ShellEffect:
    """How far a lattice's one-loop critical r lies above that of an infinite lattice.

    Args:
        shift: That difference, with the model's own twist.
        best_twist: The twist with the smallest shell effect.
        best_shift: The difference with that twist.
    """

    shift: float
    best_twist: tuple[float, float]
    best_shift: float


@functools.cache
def _bubble(bands: str, channel: tuple[int, int], dtau: float, slicing: str, lattice: Lattice) -> np.ndarray:
    """Return the mean of Gx(θ, k) Gy(θ + ω, k + Q) over the fermions' frequency θ and momentum k, at the lowest ω.

    Here x and y stand for the two bands of the `channel`.
    It sums one row of momenta at a time, so that a large lattice takes little memory. The bands are passed as JSON,
    since the cache cannot take a dictionary as its key.
    """
    band_x, band_y = (read_bands(json.loads(bands))[1][band] for band in channel)
    shift = torch.from_numpy(np.exp(1j * (momenta(lattice.n_slices) + np.pi / lattice.n_slices)))[:, None]
    all_kx, ky = lattice.fermion_momenta()
    Qx, Qy = lattice.ordering_vector
    sums = np.zeros(_FREQUENCIES)
    for kx in all_kx:
        energies = band_x.energy(kx, ky), band_y.energy(kx + Qx, ky + Qy)
        gx, gy = (1 / SLICINGS[slicing].kinetic(shift, dtau * torch.from_numpy(energy)) for energy in energies)
        sums += [float((gx * gy.roll(omega, 0)).real.sum()) for omega in range(_FREQUENCIES)]
    return sums / lattice.volume


def _shifts(model: SpinFermionModel, twist: tuple[float, float]) -> np.ndarray:
    """Return the shift of r_c with this twist, and then the same shift at the next frequencies."""

    def bubble(lattice: Lattice) -> np.ndarray:
        bands, channels = json.dumps(model.bands), model.vertex.channels
        return np.mean([_bubble(bands, channel, model.dtau, model.slicing, lattice) for channel in channels], axis=0)

    large_size = max(int(np.clip(_SITES_PER_BETA * model.beta, *_LARGE_SIZES)), 2 * max(model.lattice.sizes))
    large = bubble(replace(model.lattice, Lx=large_size, Ly=large_size, twist=_LARGE_TWIST))
    own = bubble(replace(model.lattice, twist=twist))
    return np.asarray(-4 * model.n_flavors * model.coupling**2 / model.dtau * (own - large))


def best_twist(models: Sequence[SpinFermionModel]) -> tuple[float, float]:
    """Return the one twist that has the smallest shell effects on these lattices. A larger one counts for more."""

    def size_of_effect(twist: tuple[float, float]) -> float:
        effects = [model.lattice.n_sites * _shifts(model, twist) for model in models]
        return round(float(np.linalg.norm(effects)) / models[0].lattice.n_sites, _TIE_DIGITS)

    # Flavors take opposite twists in pairs, so an odd number of them allows only periodic or antiperiodic boundaries.
    parts = _TWIST_PARTS if models[0].n_flavors % 2 == 0 else (0.0, 1.0)
    twists = [(x, y) for x, y in itertools.product(parts, parts) if x == y or not models[0].vertex.needs_quarter_turn]
    return min(twists, key=size_of_effect)


def shell_effect(model: SpinFermionModel) -> ShellEffect:
    """Return a model's shell effect. It uses only `model.bands` and the uniform coupling, not maps or a subclass."""
    best = best_twist([model])
    return ShellEffect(float(_shifts(model, model.lattice.twist)[0]), best, float(_shifts(model, best)[0]))
