"""Tight-binding bands, the paper's five pairs of them, and their hot spots.

A hot spot is a momentum k on the Fermi surface of band x for which k + Q lies on that of band y, so that the order
parameter scatters a fermion there at no cost in energy. The nesting v is the tangent of the angle between the two
surfaces at that point: 0 means that they are parallel.
"""

import hashlib
import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq, fsolve

from torch_sfm.errors import require

_LONGEST_HOP = 16  # in sites, along each axis
_GRID_POINTS = 257  # along each axis of the Brillouin zone, in the search for hot spots
_SAME_SPOT = 1e-6  # two solutions closer than about this are one hot spot
_ON_SURFACE = 1e-10  # an energy below this counts as zero
_MOST_CROSSINGS = 100  # the search finds more only along a line that both Fermi surfaces share
_ROUNDING = 1e-9  # a product of two velocities below this counts as zero


def _stored_step(dx: int, dy: int) -> tuple[int, int]:
    """Return the one of the steps d and −d under which a band stores their common amplitude."""
    return max((dx, dy), (-dx, -dy))


@dataclass(frozen=True)
class Band:
    """A band with the energy ε(k) = −2 Σ t cos(k·d) − μ.

    Args:
        hoppings: The amplitude t for each step d = (dx, dy). An entry stands for the hop by −d too.
        mu: The chemical potential μ.
    """

    hoppings: dict[tuple[int, int], float]
    mu: float

    def energy(self, kx: ArrayLike, ky: ArrayLike) -> np.ndarray:
        """Return ε(k). The two arguments broadcast against each other."""
        kx = np.asarray(kx)
        ky = np.asarray(ky)
        hopping_energy = sum(-2 * t * np.cos(dx * kx + dy * ky) for (dx, dy), t in self.hoppings.items())
        return np.asarray(hopping_energy - self.mu)

    @property
    def is_mirror_symmetric(self) -> bool:
        """Whether ε is even in kx. It is then even in ky too, since ε(−k) = ε(k)."""
        return all(t == self.hoppings.get(_stored_step(dx, -dy), 0) for (dx, dy), t in self.hoppings.items())

    def as_setting(self) -> dict[str, Any]:
        """Return the band as plain data, in the form that a recipe holds."""
        return {"hoppings": [[dx, dy, t] for (dx, dy), t in self.hoppings.items()], "mu": self.mu}

    def velocity(self, kx: float, ky: float) -> np.ndarray:
        """Return the group velocity ∂ε/∂k at one momentum."""
        terms = [2 * t * np.sin(dx * kx + dy * ky) * np.array([dx, dy]) for (dx, dy), t in self.hoppings.items()]
        return np.sum(terms, axis=0)


_PAPER_BANDS = {  # t̃, μ
    "v1": (0.45, -0.47),
    "v2": (0.48, -0.46),
    "v3": (0.498, -0.44),
    "v4": (0.505, -0.44),
    "v5": (0.5085, -0.44),
}


def paper_family(t: float, mu: float) -> tuple[Band, Band]:
    """Return the bands x and y of the paper's form, for the amplitude t̃ of a hop by two sites and for μ."""
    return Band({(1, 0): 1.0, (0, 2): t}, mu), Band({(0, 1): 1.0, (2, 0): -t}, -mu)


def paper_bands(name: str) -> tuple[Band, Band]:
    """Return the bands x and y that the paper calls `name`, one of v1 to v5."""
    require(
        name in _PAPER_BANDS,
        f"model.bands is {name!r}: choose one of {', '.join(_PAPER_BANDS)}, or give the bands x and y",
    )
    return paper_family(*_PAPER_BANDS[name])


def _is_finite(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_hopping(row: Any) -> bool:
    """Return whether `row` is [dx, dy, t], with a step of whole sites that is neither zero nor too long."""
    if not (isinstance(row, list | tuple) and len(row) == 3 and all(map(_is_finite, row))):
        return False
    step = row[:2]
    return any(step) and all(part == int(part) and abs(part) <= _LONGEST_HOP for part in step)


def _own_band(given: Any, key: str) -> Band:
    """Check a band that the user gave, and return it. `key` is the setting's name, for messages."""
    require(isinstance(given, dict) and set(given) == {"hoppings", "mu"}, f"{key} must hold hoppings and mu, only")
    require(_is_finite(given["mu"]), f"{key}.mu is {given['mu']!r}: it must be a finite number")
    rows = given["hoppings"]
    if isinstance(rows, dict):  # a key that is no tuple is left as it is, to be refused below
        rows = [[*d, t] if isinstance(d, tuple) else d for d, t in rows.items()]
    require(isinstance(rows, list | tuple) and len(rows) > 0, f"{key}.hoppings must be a list of [dx, dy, t]")
    hoppings = {}
    for row in rows:
        require(
            _is_hopping(row),
            f"{key}.hoppings has {row!r}: write [dx, dy, t], with whole steps up to {_LONGEST_HOP}, not both 0",
        )
        dx, dy, t = row
        step = _stored_step(int(dx), int(dy))
        require(step not in hoppings, f"{key}.hoppings has {step} twice: a hop stands for its reverse too")
        hoppings[step] = float(t)
    return Band(dict(sorted(hoppings.items())), float(given["mu"]))


def read_bands(given: str | dict[str, Any]) -> tuple[str | dict[str, Any], tuple[Band, Band]]:
    """Check the setting `model.bands`. Return it as plain data, and the two bands that it stands for."""
    if isinstance(given, str):
        return given.lower(), paper_bands(given.lower())
    require(isinstance(given, dict) and set(given) == {"x", "y"}, "model.bands must be a name, or hold x and y")
    x, y = (_own_band(given[name], f"model.bands.{name}") for name in "xy")
    return {"x": x.as_setting(), "y": y.as_setting()}, (x, y)


def bands_name(setting: str | dict[str, Any]) -> str:
    """Return a short name of the bands, for folders and labels. A user's own bands are named by a hash."""
    return setting if isinstance(setting, str) else "own-" + hashlib.sha256(repr(setting).encode()).hexdigest()[:6]


def _crossings(bands: tuple[Band, Band]) -> np.ndarray:
    """Return the k at which the Fermi surface of band x meets that of band y shifted by Q, one in each row."""

    def energies(k: np.ndarray) -> np.ndarray:
        return np.array([bands[0].energy(*k), bands[1].energy(*(k + np.pi))])

    # A Fermi surface passes through a cell of the grid if the energy has both signs at the cell's corners.
    axis = np.linspace(-np.pi, np.pi, _GRID_POINTS)
    grid = np.array(np.meshgrid(axis, axis, indexing="ij"))
    signs = energies(grid) > 0
    corners = np.array([signs[:, 1:, 1:], signs[:, 1:, :-1], signs[:, :-1, 1:], signs[:, :-1, :-1]])
    changes_sign = corners.any(axis=0) & ~corners.all(axis=0)
    both_cross = changes_sign.all(axis=0)

    # Each cell through which both surfaces pass starts a search for the exact point.
    spots: list[np.ndarray] = []
    for start in grid[:, :-1, :-1][:, both_cross].T:
        k, *_ = fsolve(energies, start, xtol=1e-13, full_output=True)
        is_new = all(np.abs(np.sin((k - spot) / 2)).max() > _SAME_SPOT for spot in spots)  # k has the period 2π
        if is_new and np.abs(energies(k)).max() < _ON_SURFACE:
            spots.append((k + np.pi) % (2 * np.pi) - np.pi)
    return np.array(sorted(spots, key=lambda spot: tuple(spot.round(6)))).reshape(-1, 2)


def _coincide(crossings: np.ndarray) -> bool:
    return len(crossings) > _MOST_CROSSINGS


def is_perfectly_nested(bands: tuple[Band, Band]) -> bool:
    """Whether the two Fermi surfaces share a whole line."""
    return _coincide(_crossings(bands))


def hot_spots(bands: tuple[Band, Band]) -> np.ndarray:
    """Return the k in [−π, π)² with εx(k) = εy(k + Q) = 0, one in each row.

    If they form a whole line, only the point with the highest Fermi velocity and its opposite are returned.
    """
    spots = _crossings(bands)
    if not _coincide(spots):
        return spots
    fastest = max(spots, key=lambda k: round(float(np.linalg.norm(bands[0].velocity(*k))), 9))
    return np.array([fastest, -fastest])


def nesting_at(bands: tuple[Band, Band], k: np.ndarray) -> float:
    """Return the tangent of the angle between the two Fermi surfaces at the hot spot k."""
    # A velocity is at right angles to its Fermi surface, so the two velocities enclose the same angle.
    first = bands[0].velocity(*k)
    second = bands[1].velocity(*(k + np.pi))
    cross = abs(first[0] * second[1] - first[1] * second[0])
    dot = abs(first @ second)
    if cross < _ROUNDING:  # the surfaces touch, or a velocity vanishes
        return 0.0
    return float(cross / dot) if dot > _ROUNDING else math.inf


def nesting(bands: tuple[Band, Band]) -> float:
    """Return the smallest nesting v among the hot spots, or nan if there is no hot spot."""
    return min((nesting_at(bands, k) for k in hot_spots(bands)), default=math.nan)


def hopping_for_nesting(v: float, mu: float) -> float:
    """Return the smallest t̃ ≥ 0 at which bands of the paper's form have the nesting `v`, for the given μ."""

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
