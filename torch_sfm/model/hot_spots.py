"""The hot spots of two bands, and their nesting. Throughout, the wave vector Q of the order is in units of π.

A hot spot is a momentum k on the Fermi surface of band x for which k + Q lies on that of band y, so that the order
parameter scatters a fermion there at no cost in energy. The nesting v is the tangent of the angle between the two
surfaces at that point: 0 means that they are parallel. For a coupling within one band, that band stands for both.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq, fsolve

from torch_sfm.errors import require
from torch_sfm.model.bands import Band, paper_family

_GRID_POINTS = 257  # along each axis of the Brillouin zone, in the search for hot spots
_COLD_GRID_POINTS = 401  # the same for a cold spot, which is not refined afterwards
_SAME_SPOT = 1e-6  # two solutions closer than about this are one hot spot
_ON_SURFACE = 1e-10  # an energy below this counts as zero
_MOST_CROSSINGS = 100  # the search finds more only along a line that both Fermi surfaces share
_ROUNDING = 1e-9  # a product of two velocities below this counts as zero


def _crossings(bands: tuple[Band, Band], Q: Sequence[int]) -> np.ndarray:
    """Return the k at which the Fermi surface of band x meets that of band y shifted by Q, one in each row."""

    def energies(k: np.ndarray) -> np.ndarray:
        return np.array([bands[0].energy(*k), bands[1].energy(k[0] + np.pi * Q[0], k[1] + np.pi * Q[1])])

    # A Fermi surface passes through a cell of the grid if the energy has both signs at the cell's corners.
    axis = np.linspace(-np.pi, np.pi, _GRID_POINTS)
    grid = np.array(np.meshgrid(axis, axis, indexing="ij"))
    signs = energies(grid) > 0
    corners = np.array([signs[:, 1:, 1:], signs[:, 1:, :-1], signs[:, :-1, 1:], signs[:, :-1, :-1]])
    changes_sign = corners.any(axis=0) & ~corners.all(axis=0)
    both_cross = changes_sign.all(axis=0)

    # Each cell through which both surfaces pass starts a search for the exact point.
    spots = np.empty((0, 2))
    for start in grid[:, :-1, :-1][:, both_cross].T:
        k, *_ = fsolve(energies, start, xtol=1e-13, full_output=True)
        is_new = (np.abs(np.sin((k - spots) / 2)).max(axis=1) > _SAME_SPOT).all()  # k has the period 2π
        if is_new and np.abs(energies(k)).max() < _ON_SURFACE:
            spots = np.vstack([spots, (k + np.pi) % (2 * np.pi) - np.pi])
    return np.array(sorted(spots, key=lambda spot: tuple(spot.round(6)))).reshape(-1, 2)


def _coincide(crossings: np.ndarray) -> bool:
    return len(crossings) > _MOST_CROSSINGS


def is_perfectly_nested(bands: tuple[Band, Band], Q: Sequence[int]) -> bool:
    """Whether the two Fermi surfaces share a whole line."""
    return _coincide(_crossings(bands, Q))


def hot_spots(bands: tuple[Band, Band], Q: Sequence[int]) -> np.ndarray:
    """Return the k in [−π, π)² with εx(k) = εy(k + Q) = 0, one in each row.

    If they form a whole line, only the point with the highest Fermi velocity and its opposite are returned.
    """
    spots = _crossings(bands, Q)
    if not _coincide(spots):
        return spots
    fastest = max(spots, key=lambda k: round(float(np.linalg.norm(bands[0].velocity(*k))), 9))
    return np.array([fastest, -fastest])


def nesting_at(bands: tuple[Band, Band], Q: Sequence[int], k: np.ndarray) -> float:
    """Return the tangent of the angle between the two Fermi surfaces at the hot spot k."""
    # A velocity is at right angles to its Fermi surface, so the two velocities enclose the same angle.
    first = bands[0].velocity(*k)
    second = bands[1].velocity(*(k + np.pi * np.array(Q)))
    cross = abs(first[0] * second[1] - first[1] * second[0])
    dot = abs(first @ second)
    if cross < _ROUNDING:  # the surfaces touch, or a velocity vanishes
        return 0.0
    return float(cross / dot) if dot > _ROUNDING else math.inf


def nesting(bands: tuple[Band, Band], Q: Sequence[int]) -> float:
    """Return the smallest nesting v among the hot spots, or nan if there is no hot spot."""
    return min((nesting_at(bands, Q, k) for k in hot_spots(bands, Q)), default=math.nan)


def cold_spot(bands: tuple[Band, Band], Q: Sequence[int]) -> np.ndarray | None:
    """Return the point of the first band's Fermi surface from which scattering into the second costs the most energy.

    It is None if the band has no Fermi surface, or if all of that is hot.
    """
    axis = np.linspace(-np.pi, np.pi, _COLD_GRID_POINTS)
    kx, ky = np.meshgrid(axis, axis, indexing="ij")
    filled = bands[0].energy(kx, ky) < 0
    on_surface = (filled != np.roll(filled, 1, 0)) | (filled != np.roll(filled, 1, 1))
    scattered = bands[1].energy(kx + np.pi * Q[0], ky + np.pi * Q[1])
    cost = np.where(on_surface, abs(scattered), 0)
    resolution = max(abs(np.diff(scattered, axis=along)).max() for along in (0, 1))  # the search's, in energy
    if cost.max() <= resolution:
        return None
    return np.asarray(axis[np.array(np.unravel_index(cost.argmax(), cost.shape))])


def hopping_for_nesting(v: float, mu: float) -> float:
    """Return the smallest t̃ ≥ 0 at which bands of the paper's form have the nesting `v`, for this μ and Q = (π, π)."""

    def excess(t: float) -> float:
        """Return the angle between the Fermi surfaces at t̃ = t, less the angle that is wanted.

        These bands have their hot spots on the diagonal kx = ky. There the angle can be given a sign, so that the
        result passes cleanly through zero.
        """
        band = paper_family(t, mu)[0]
        k = brentq(lambda k: band.energy(k, k), 0, np.pi / 2)
        along, across = band.velocity(k, k)
        return float(np.arctan2(along**2 - across**2, 2 * along * across) - np.arctan(v))

    require(0 < v < 100 and -2 < mu < 0, "the nesting must lie between 0 and 100, and μ between −2 and 0")
    end = next((t for t in np.linspace(0, 1, 101) if excess(t) < 0), None)
    require(end is not None, f"no t̃ from 0 to 1 gives v = {v:g} at μ = {mu:g}")
    return float(brentq(excess, 0, end))
