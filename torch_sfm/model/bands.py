"""Tight-binding bands, and the paper's five pairs of them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import fsolve

from torch_sfm.errors import require


@dataclass(frozen=True)
class Band:
    """ε(k) = −2 Σ t cos(k·d) − μ. `hoppings` maps d to t, and stands for the hop by −d too."""

    hoppings: dict[tuple[int, int], float]
    mu: float

    def energy(self, kx: ArrayLike, ky: ArrayLike) -> np.ndarray:
        kx, ky = np.asarray(kx), np.asarray(ky)
        return np.asarray(sum(-2 * t * np.cos(dx * kx + dy * ky) for (dx, dy), t in self.hoppings.items()) - self.mu)

    def velocity(self, kx: float, ky: float) -> np.ndarray:
        terms = [2 * t * np.sin(dx * kx + dy * ky) * np.array([dx, dy]) for (dx, dy), t in self.hoppings.items()]
        return np.sum(terms, axis=0)


_PAPER_BANDS = {  # t̃, μ
    "v1": (0.45, -0.47),
    "v2": (0.48, -0.46),
    "v3": (0.498, -0.44),
    "v4": (0.505, -0.44),
    "v5": (0.5085, -0.44),
}


def paper_bands(name: str) -> tuple[Band, Band]:
    require(name in _PAPER_BANDS, f"model.bands is {name!r}: choose one of {', '.join(_PAPER_BANDS)}")
    t, mu = _PAPER_BANDS[name]
    return Band({(1, 0): 1.0, (0, 2): t}, mu), Band({(0, 1): 1.0, (2, 0): -t}, -mu)


def hot_spots(bands: tuple[Band, Band]) -> np.ndarray:
    """The k in [−π, π)² with εx(k) = εy(k + Q) = 0, one a row."""

    def energies(k: np.ndarray) -> np.ndarray:
        return np.array([bands[0].energy(*k), bands[1].energy(*(k + np.pi))])

    axis = np.linspace(-np.pi, np.pi, 257)
    grid = np.array(np.meshgrid(axis, axis, indexing="ij"))
    signs = energies(grid) > 0
    corners = np.array([signs[:, 1:, 1:], signs[:, 1:, :-1], signs[:, :-1, 1:], signs[:, :-1, :-1]])
    both_cross = (corners.any(axis=0) & ~corners.all(axis=0)).all(axis=0)
    spots: list[np.ndarray] = []
    for start in grid[:, :-1, :-1][:, both_cross].T:
        k, *_ = fsolve(energies, start, xtol=1e-13, full_output=True)
        is_new = all(np.abs(np.sin((k - spot) / 2)).max() > 1e-6 for spot in spots)
        if is_new and np.abs(energies(k)).max() < 1e-10:
            spots.append((k + np.pi) % (2 * np.pi) - np.pi)
    return np.array(sorted(spots, key=lambda spot: tuple(spot.round(6)))).reshape(-1, 2)


def nesting(bands: tuple[Band, Band]) -> float:
    """v = tan θ, θ the angle between the two Fermi surfaces, at the best nested hot spot."""
    tangents = []
    for k in hot_spots(bands):
        a, b = bands[0].velocity(*k), bands[1].velocity(*(k + np.pi))
        tangents.append(abs((a[0] * b[1] - a[1] * b[0]) / (a @ b)))
    return float(min(tangents, default=np.nan))
