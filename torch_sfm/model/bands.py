"""Tight-binding bands, and the paper's five pairs of them."""

import hashlib
import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq, fsolve

from torch_sfm.errors import require

_LONGEST_HOP = 16
_MOST_CROSSINGS = 100  # the search finds more only along a line that both Fermi surfaces share
_ROUNDING = 1e-9  # of a product of two velocities at a hot spot


@dataclass(frozen=True)
class Band:
    """ε(k) = −2 Σ t cos(k·d) − μ. `hoppings` maps d to t, and stands for the hop by −d too."""

    hoppings: dict[tuple[int, int], float]
    mu: float

    def energy(self, kx: ArrayLike, ky: ArrayLike) -> np.ndarray:
        kx, ky = np.asarray(kx), np.asarray(ky)
        return np.asarray(sum(-2 * t * np.cos(dx * kx + dy * ky) for (dx, dy), t in self.hoppings.items()) - self.mu)

    @property
    def is_mirror_symmetric(self) -> bool:
        """Under kx → −kx, and so under ky → −ky."""
        return all(t == self.hoppings.get(max((dx, -dy), (-dx, dy)), 0) for (dx, dy), t in self.hoppings.items())

    def as_setting(self) -> dict[str, Any]:
        return {"hoppings": [[dx, dy, t] for (dx, dy), t in self.hoppings.items()], "mu": self.mu}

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


def paper_family(t: float, mu: float) -> tuple[Band, Band]:
    return Band({(1, 0): 1.0, (0, 2): t}, mu), Band({(0, 1): 1.0, (2, 0): -t}, -mu)


def paper_bands(name: str) -> tuple[Band, Band]:
    require(
        name in _PAPER_BANDS,
        f"model.bands is {name!r}: choose one of {', '.join(_PAPER_BANDS)}, or give the bands x and y",
    )
    return paper_family(*_PAPER_BANDS[name])


def _is_finite(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _own_band(given: Any, key: str) -> Band:
    require(isinstance(given, dict) and set(given) == {"hoppings", "mu"}, f"{key} must hold hoppings and mu, only")
    require(_is_finite(given["mu"]), f"{key}.mu is {given['mu']!r}: it must be a finite number")
    rows, hoppings = given["hoppings"], {}
    if isinstance(rows, dict):
        rows = [[*d, t] if isinstance(d, tuple) else d for d, t in rows.items()]
    require(isinstance(rows, list | tuple) and len(rows) > 0, f"{key}.hoppings must be a list of [dx, dy, t]")
    for row in rows:
        require(
            isinstance(row, list | tuple) and len(row) == 3 and all(map(_is_finite, row)) and any(row[:2])
            and all(step == int(step) and abs(step) <= _LONGEST_HOP for step in row[:2]),
            f"{key}.hoppings has {row!r}: write [dx, dy, t], with whole steps up to {_LONGEST_HOP}, not both 0",
        )  # fmt: skip
        dx, dy = int(row[0]), int(row[1])
        step = max((dx, dy), (-dx, -dy))
        require(step not in hoppings, f"{key}.hoppings has {step} twice: a hop stands for its reverse too")
        hoppings[step] = float(row[2])
    return Band(dict(sorted(hoppings.items())), float(given["mu"]))


def read_bands(given: str | dict[str, Any]) -> tuple[str | dict[str, Any], tuple[Band, Band]]:
    """The setting in its plain form, and the bands that it stands for."""
    if isinstance(given, str):
        return given.lower(), paper_bands(given.lower())
    require(isinstance(given, dict) and set(given) == {"x", "y"}, "model.bands must be a name, or hold x and y")
    x, y = (_own_band(given[name], f"model.bands.{name}") for name in "xy")
    return {"x": x.as_setting(), "y": y.as_setting()}, (x, y)


def bands_name(setting: str | dict[str, Any]) -> str:
    """For folders and labels. A user's own bands go by a hash."""
    return setting if isinstance(setting, str) else "own-" + hashlib.sha256(repr(setting).encode()).hexdigest()[:6]


def _crossings(bands: tuple[Band, Band]) -> np.ndarray:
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


def _coincide(crossings: np.ndarray) -> bool:
    return len(crossings) > _MOST_CROSSINGS


def is_perfectly_nested(bands: tuple[Band, Band]) -> bool:
    """Whether the two Fermi surfaces share a whole line."""
    return _coincide(_crossings(bands))


def hot_spots(bands: tuple[Band, Band]) -> np.ndarray:
    """The k in [−π, π)² with εx(k) = εy(k + Q) = 0, one a row. A whole line of them is given by its fastest point."""
    spots = _crossings(bands)
    if not _coincide(spots):
        return spots
    fastest = max(spots, key=lambda k: round(float(np.linalg.norm(bands[0].velocity(*k))), 9))
    return np.array([fastest, -fastest])


def nesting_at(bands: tuple[Band, Band], k: np.ndarray) -> float:
    """tan θ, θ the angle between the two Fermi surfaces at a hot spot."""
    a, b = bands[0].velocity(*k), bands[1].velocity(*(k + np.pi))
    cross, dot = abs(a[0] * b[1] - a[1] * b[0]), abs(a @ b)
    if cross < _ROUNDING:  # the surfaces touch, or a velocity vanishes
        return 0.0
    return float(cross / dot) if dot > _ROUNDING else math.inf


def nesting(bands: tuple[Band, Band]) -> float:
    """v at the best nested hot spot; nan if there is none."""
    return min((nesting_at(bands, k) for k in hot_spots(bands)), default=math.nan)


def hopping_for_nesting(v: float, mu: float) -> float:
    """The smallest t̃ ≥ 0 at which bands of the paper's form have this v."""

    def excess(t: float) -> float:
        """Their hot spots lie on the diagonal, where the tangent keeps its sign and so has a clean root."""
        band = paper_family(t, mu)[0]
        k = brentq(lambda k: band.energy(k, k), 0, np.pi / 2)
        along, across = band.velocity(k, k)
        return float(np.arctan2(along**2 - across**2, 2 * along * across) - np.arctan(v))

    require(0 < v < 100 and -2 < mu < 0, "the nesting must lie between 0 and 100, and μ between −2 and 0")
    end = next((t for t in np.linspace(0, 1, 101) if excess(t) < 0), None)
    require(end is not None, f"no t̃ from 0 to 1 gives v = {v:g} at μ = {mu:g}")
    return float(brentq(excess, 0, end))
