"""Tight-binding bands, and the paper's five pairs of them."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torch_sfm.errors import require
from torch_sfm.limits import LARGEST_NUMBER
from torch_sfm.model.wannier90 import FILE_KEY, from_wannier90

_LONGEST_HOP = 16  # in sites, along each axis
_LONGEST_NAME = 40  # characters; it must fit into a legend
_MU_DECIMALS = 9  # two differences of μ that agree so far are the same but for rounding
_NO_MIXING = "The model has two bands, and no hops between bands: only the boson joins them"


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


def is_number(value: Any) -> bool:
    """Return whether a value is a real number within the limits. A nan is not."""
    return isinstance(value, Real) and not isinstance(value, bool) and abs(value) <= LARGEST_NUMBER  # type: ignore[operator]


def _is_complex(value: Any) -> bool:
    """Return whether a value is a complex number, or a recipe's text for one."""
    return isinstance(value, complex) or (isinstance(value, str) and bool(re.search(r"[\d.] *[ij]\)?$", value)))


def _is_hopping(row: Any) -> bool:
    """Return whether `row` is [dx, dy, t], with a step of whole sites that is not too long."""
    if not (isinstance(row, list | tuple) and len(row) == 3 and all(map(is_number, row))):
        return False
    return all(part == int(part) and abs(part) <= _LONGEST_HOP for part in row[:2])


def _own_band(given: Any, key: str) -> Band:
    """Check a band that the user gave, and return it. `key` is the setting's name, for messages."""
    require(
        isinstance(given, dict) and set(given) == {"hoppings", "mu"},
        f"{key} must hold hoppings and mu, only; with target.density, mu may be left out. {_NO_MIXING}",
    )
    require(is_number(given["mu"]), f"{key}.mu is {given['mu']!r}: it must be a finite number")
    rows = given["hoppings"]
    if isinstance(rows, dict):  # a key that is no tuple is left as it is, to be refused below
        rows = [[*d, t] if isinstance(d, tuple) else d for d, t in rows.items()]
    require(isinstance(rows, list | tuple) and len(rows) > 0, f"{key}.hoppings must be a list of [dx, dy, t]")
    hoppings = {}
    for row in rows:
        entries = list(row) if isinstance(row, list | tuple) else []
        require(
            len(entries) != 4 and not any(map(_is_complex, entries)),
            f"{key}.hoppings has {row!r}: a hop is [dx, dy, t] in the plane, with a real t. A complex hop breaks time "
            "reversal, which keeps the weight positive, so the model has none. model.twist shifts the momenta",
        )
        require(
            entries[:2] != [0, 0],
            f"{key}.hoppings has {row!r}, which is an energy on the site: subtract that energy from {key}.mu instead",
        )
        require(
            _is_hopping(row), f"{key}.hoppings has {row!r}: write [dx, dy, t], with whole steps up to {_LONGEST_HOP}"
        )
        dx, dy, t = row
        step = _stored_step(int(dx), int(dy))
        require(step not in hoppings, f"{key}.hoppings has {step} twice: a hop stands for its reverse too")
        hoppings[step] = float(t)
    return Band(dict(sorted(hoppings.items())), float(given["mu"]))


def names_a_file(setting: Any) -> bool:
    """Return whether the setting `model.bands` is still to be read from a file of Wannier90."""
    return isinstance(setting, dict) and FILE_KEY in setting


def read_bands(given: str | dict[str, Any]) -> tuple[str | dict[str, Any], tuple[Band, Band]]:
    """Check the setting `model.bands`. Return it as plain data, and the two bands that it stands for."""
    if isinstance(given, str):
        return given.lower(), paper_bands(given.lower())
    if names_a_file(given):
        given = from_wannier90(given)
    require(
        isinstance(given, dict) and set(given) - {"name"} == {"x", "y"},
        f"model.bands must be a name, or hold x and y, only, and perhaps a name for them; or {FILE_KEY}.  {_NO_MIXING}",
    )
    x, y = (_own_band(given[name], f"model.bands.{name}") for name in "xy")
    name = given.get("name")
    require(
        name is None or (isinstance(name, str) and name.isprintable() and 0 < len(name.strip()) <= _LONGEST_NAME),
        f"model.bands.name is {name!r}: give a text of 1 to {_LONGEST_NAME} characters, in quotes if it is a number",
    )
    require(name not in _PAPER_BANDS, f"model.bands.name is {name}, which is that of the paper's bands: choose another")
    return {"x": x.as_setting(), "y": y.as_setting()} | own_name(given), (x, y)


def own_name(setting: str | dict[str, Any]) -> dict[str, str]:
    """Return the entry `name` of the setting `model.bands`, or no entry if the user has given none."""
    return {"name": setting["name"]} if isinstance(setting, dict) and setting.get("name") else {}


def with_mu(bands: tuple[Band, Band], mu: Sequence[float]) -> dict[str, Any]:
    """Return the setting `model.bands` for the hoppings of these bands, with another μ for each."""
    changed = (Band(dict(sorted(band.hoppings.items())), float(own)) for band, own in zip(bands, mu, strict=True))
    return {name: band.as_setting() for name, band in zip("xy", changed, strict=True)}


def without_mu(setting: str | dict[str, Any], keeps_difference: bool) -> str | dict[str, Any]:
    """Return the setting `model.bands` in a form that is the same whatever μ a target density has led to.

    If both μ move alike, their difference is part of the model, and is kept. The paper's bands keep their name.
    """

    def form(bands: tuple[Band, Band]) -> dict[str, Any]:
        return with_mu(bands, [round(bands[0].mu - bands[1].mu, _MU_DECIMALS) + 0.0 if keeps_difference else 0, 0])

    ours = form(read_bands(setting)[1])
    if own_name(setting):
        return ours | own_name(setting)
    return next((name for name in _PAPER_BANDS if form(paper_bands(name)) == ours), ours)


def bands_name(setting: str | dict[str, Any]) -> str:
    """Return a short name of the bands, for folders and labels. Bands without a name get a hash."""
    if isinstance(setting, str):
        return setting
    return str(setting.get("name") or "own-" + hashlib.sha256(repr(setting).encode()).hexdigest()[:6])
