"""Σ(iω,k) and the quasiparticle weight, at the lattice momenta nearest to the hot spots."""

from dataclasses import dataclass

import numpy as np

from torch_sfm.analysis.summary import Summary
from torch_sfm.model.bands import hot_spots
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


def at_hot_spots(summary: Summary) -> list[HotSpot]:
    """One for each band and each hot spot that the reflections do not relate."""
    model, blocks, results = summary.run.model, summary.blocks("green"), []
    omega = (2 * np.arange(blocks.sums.shape[2]) + 1) * np.pi / model.beta
    spacing = 2 * np.pi / model.L
    spots = hot_spots(model.band_pair)
    distinct = abs(spots) if model.mirror_axes else spots * np.where(spots[:, 1:] < 0, -1, 1)  # k → −k always holds
    for spot in np.unique(distinct.round(8), axis=0):
        for band, k in enumerate((spot, np.pi - spot)):
            i, j = np.round(k / spacing).astype(int)
            series = blocks.map(lambda green, at=(band, slice(None), i % model.L, j): green[at])  # type: ignore[misc]
            # The lattice's own 1/G0, so that Σ is exactly 0 with no coupling.
            free = (1 - np.exp(-1j * omega * model.dtau)) / model.dtau
            free -= model.band_pair[band].energy(i * spacing, j * spacing)
            sigma = jackknife(lambda green, free=free: free - 1 / green, series)
            nearest = float(i * spacing), float(j * spacing)
            distance = float(np.hypot(*(k - nearest)))
            results.append(HotSpot("xy"[band], nearest, distance, omega, *jackknife(np.asarray, series), *sigma))
    return results
