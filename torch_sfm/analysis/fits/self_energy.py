"""Σ(iω,k) and the quasiparticle weight, at the lattice momenta nearest to the hot and the cold spots."""

import math
from dataclasses import dataclass

import numpy as np

from torch_sfm.analysis.estimates.ensemble import Ensemble
from torch_sfm.analysis.fits.exponents import FEWEST_POINTS, largest_score, off_the_line, slope
from torch_sfm.model import SpinFermionModel, hot_spots
from torch_sfm.observables.green import green_function
from torch_sfm.statistics import Blocks, jackknife

WINDOW_END = 2.0  # the exponent of Im Σ is fitted below this ω, as that of χ⁻¹ is
_DIGITS = 9  # a momentum that is so near the zone's edge lies on it
_SMALLEST_DAMPING = 1e-4  # a smaller Im Σ is only the rounding of 1/G


@dataclass(frozen=True)
class HotSpot:
    """The fermions at the lattice momentum nearest to a hot spot, or to a cold one.

    Arrays run over ω > 0. Complex errors hold those of the real and of the imaginary part.
    """

    band: str
    k: tuple[float, float]  # in the band's own zone
    distance: float  # from the true spot
    omega: np.ndarray
    green: np.ndarray
    green_error: np.ndarray
    self_energy: np.ndarray
    self_energy_error: np.ndarray
    exponent: tuple[float, float]  # α in −Im Σ ∝ ω^α, and its error; nan if there is no fit
    place: tuple[int, int, int]  # the indices of the band, kx and ky in the stored G
    kind: str  # hot or cold
    misfit: float = 0.0  # by how many errors the worst point lies off that power law

    @property
    def weight(self) -> tuple[float, float]:
        """Z = 1 / (1 − Im Σ(iπT) / πT), and its error."""
        z = 1 / (1 - self.self_energy[0].imag / self.omega[0])
        return float(z), float(z**2 * self.self_energy_error[0].imag / self.omega[0])

    @property
    def scattering_rate(self) -> tuple[float, float]:
        """−Im Σ(iπT), and its error. It is the lowest frequency's stand-in for the rate at ω = 0."""
        return float(-self.self_energy[0].imag), float(self.self_energy_error[0].imag)

    @property
    def name(self) -> str:
        return f"{self.kind}, band {self.band}, k = ({self.k[0]:.2f}, {self.k[1]:.2f})"


def _in_zone(k: float) -> float:
    """Return the same momentum between −π and π. The zone's edge is +π."""
    return float(k - 2 * np.pi * math.ceil(round(k / (2 * np.pi) - 0.5, _DIGITS)))


def _nearest_momentum(model: SpinFermionModel, k: np.ndarray) -> tuple[float, tuple[float, float], tuple[int, int]]:
    """The distance from k to the lattice's nearest momentum, that momentum, and its indices."""
    spacing = 2 * np.pi / np.array(model.lattice.sizes)
    offset = np.array(model.twist) / 2
    steps = np.round(k / spacing - offset).astype(int)
    kx, ky = spacing * (steps + offset)
    i, j = steps % model.lattice.sizes
    distance = float(np.hypot(kx - k[0], ky - k[1]))
    return distance, (_in_zone(kx), _in_zone(ky)), (int(i), int(j))


def damping_exponent(omega: np.ndarray, self_energy: np.ndarray) -> float:
    """The log-log slope of −Im Σ below WINDOW_END, or nan if there are too few points or no damping."""
    chosen = omega < WINDOW_END
    damping = -self_energy.imag[chosen]
    if len(damping) < FEWEST_POINTS or damping.min() < _SMALLEST_DAMPING:
        return math.nan
    return float(slope(omega[chosen], damping))


def _at_spot(model: SpinFermionModel, blocks: Blocks, band: int, k: np.ndarray, kind: str) -> HotSpot:
    k = abs(k) if model.mirror_axes else k  # G is then stored for a quarter of the zone
    # With a twist, the lattice may come nearer to the opposite spot, which has the same G.
    candidates = (k, -k) if any(model.twist) else (k,)
    distance, nearest, (i, j) = min(_nearest_momentum(model, candidate) for candidate in candidates)
    n_positive = (model.n_slices + 1) // 2
    omega = (2 * np.arange(n_positive) + 1) * np.pi / model.beta
    # This is the lattice's own free G, so that Σ is 0 at g = 0.
    free = green_function(model, model.free_propagator()[..., i : i + 1, j : j + 1]).numpy()[band, :n_positive, 0, 0]
    series = blocks.map(lambda green: green[band, :n_positive, i, j])
    green = jackknife(np.asarray, series)
    self_energy = jackknife(lambda green: 1 / free - 1 / green, series)
    exponent, error = jackknife(lambda green: damping_exponent(omega, 1 / free - 1 / green), series)
    fit = float(exponent), float(error)
    misfit = 0.0
    if math.isfinite(exponent):
        low = omega < WINDOW_END
        misfit = largest_score(
            *jackknife(lambda green: off_the_line(omega[low], (1 / green - 1 / free).imag[low]), series)
        )
    return HotSpot("xy"[band], nearest, distance, omega, *green, *self_energy, fit, (band, i, j), kind, misfit)


def self_energy(ensemble: Ensemble, blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """Return Σ = 1/G₀ − 1/G and its error, over all frequencies and momenta. `blocks` are those of G."""
    model, run = ensemble.model, ensemble.run
    free = green_function(model, model.free_propagator()).numpy()
    as_stored = free[tuple(map(slice, blocks.sums.shape[1:]))]
    mean, error = jackknife(lambda green: 1 / as_stored - 1 / green, blocks)
    return run.unfold("green", mean), run.unfold("green", error, is_error=True)


def at_hot_spots(ensemble: Ensemble, blocks: Blocks | None = None) -> list[HotSpot]:
    """One for each band and each hot spot that the reflections do not relate. `blocks` are those of G, if at hand."""
    model = ensemble.model
    blocks = blocks or ensemble.blocks("green")
    found = []
    for band, partner in model.vertex.channels if model.traits.has_hot_spots else ():
        spots = hot_spots.hot_spots((model.band_pair[band], model.band_pair[partner]), model.Q)
        # The symmetry k → −k always holds.
        distinct = abs(spots) if model.mirror_axes else spots * np.where(spots[:, 1:] < 0, -1, 1)
        for spot in np.unique(distinct.round(8), axis=0):
            found.append(_at_spot(model, blocks, band, spot, "hot"))
            if partner != band:  # within one band, the other end is among the spots itself
                found.append(_at_spot(model, blocks, partner, model.lattice.ordering_vector - spot, "hot"))
    return found


def cold_spot(model: SpinFermionModel, band: int) -> np.ndarray | None:
    """The point of a band's Fermi surface at which scattering by Q costs the most energy.

    It is None if the band has no Fermi surface, or if all of that is hot.
    """
    k = hot_spots.cold_spot((model.band_pair[band], model.band_pair[model.vertex.partners[band]]), model.Q)
    return abs(k) if k is not None and model.mirror_axes else k


def at_cold_spots(ensemble: Ensemble, blocks: Blocks) -> list[HotSpot]:
    """One for each band that has a cold spot, if the model's hot spots are known. `blocks` are those of G."""
    model = ensemble.model
    spots = {band: cold_spot(model, band) for band in range(2) if model.traits.has_hot_spots}
    return [_at_spot(model, blocks, band, k, "cold") for band, k in spots.items() if k is not None]
