"""Σ(iω,k) and the quasiparticle weight, at the lattice momenta nearest to the hot spots."""

from dataclasses import dataclass

import numpy as np

from torch_sfm.analysis.summary import Summary
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.bands import hot_spots
from torch_sfm.observables.green import green_function
from torch_sfm.statistics import jackknife


@dataclass(frozen=True)
class HotSpot:
    """Arrays run over ω > 0. Complex errors hold those of the real and of the imaginary part."""

    band: str
    k: tuple[float, float]  # in the band's own zone
    distance: float  # from the true hot spot
    omega: np.ndarray
    green: np.ndarray
    green_error: np.ndarray
    self_energy: np.ndarray
    self_energy_error: np.ndarray

    @property
    def weight(self) -> tuple[float, float]:
        """Z = 1 / (1 − Im Σ(iπT) / πT), and its error."""
        z = 1 / (1 - self.self_energy[0].imag / self.omega[0])
        return float(z), float(z**2 * self.self_energy_error[0].imag / self.omega[0])


def _nearest_momentum(model: SpinFermionModel, k: np.ndarray) -> tuple[float, tuple[float, float], tuple[int, int]]:
    """The distance from k to the lattice's nearest momentum, that momentum, and its indices."""
    spacing, offset = 2 * np.pi / model.L, np.array(model.twist) / 2
    steps = np.round(k / spacing - offset).astype(int)
    kx, ky = spacing * (steps + offset)
    i, j = steps % model.L
    return float(np.hypot(kx - k[0], ky - k[1])), (float(kx), float(ky)), (int(i), int(j))


def at_hot_spots(summary: Summary) -> list[HotSpot]:
    """One for each band and each hot spot that the reflections do not relate."""
    model, blocks, results = summary.run.model, summary.blocks("green"), []
    positive = (model.n_slices + 1) // 2
    omega = (2 * np.arange(positive) + 1) * np.pi / model.beta
    free_green = green_function(model, model.free_propagator()).numpy()  # the lattice's own, so Σ is 0 at g = 0
    spots = hot_spots(model.band_pair)
    distinct = abs(spots) if model.mirror_axes else spots * np.where(spots[:, 1:] < 0, -1, 1)  # k → −k always holds
    for spot in np.unique(distinct.round(8), axis=0):
        for band, k in enumerate((spot, np.pi - spot)):
            # With a twist, the lattice may come nearer to the opposite hot spot, which has the same G.
            distance, nearest, (i, j) = _nearest_momentum(model, k)
            if any(model.twist):
                distance, nearest, (i, j) = min(_nearest_momentum(model, k), _nearest_momentum(model, -k))
            place = band, slice(positive), i, j
            series = blocks.map(lambda green, place=place: green[place])  # type: ignore[misc]
            sigma = jackknife(lambda green, place=place: 1 / free_green[place] - 1 / green, series)
            results.append(HotSpot("xy"[band], nearest, distance, omega, *jackknife(np.asarray, series), *sigma))
    return results
