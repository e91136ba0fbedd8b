"""Couplings that depend on the site: maps that the user gives, and random disorder."""

import math
import os
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh
from torch import Tensor

from torch_sfm.errors import SettingError, require
from torch_sfm.limits import LARGEST_NUMBER, MOST_MAP_SITES
from torch_sfm.model.map_file import read_table

MAP_KEYS = ("g_map", "r_map")


def _check_size(sizes: tuple[int, int], key: str) -> None:
    require(
        math.prod(sizes) <= MOST_MAP_SITES,
        f"{key} is given for {sizes[0]} × {sizes[1]} sites, and its limit is {MOST_MAP_SITES}: lower model.L",
    )


def read_map(given: Any, sizes: tuple[int, int], key: str) -> list[list[float]] | None:
    """Check a map of g or r, and return it as nested lists: a row for each x, with a number for each y.

    Args:
        given: None, nested lists, an array, a tensor, or the path of a .npy or .csv file.
        sizes: The lattice's sizes along x and y.
        key: The setting's name, for messages.
    """
    if given is None:
        return None
    _check_size(sizes, key)
    if isinstance(given, str | Path):
        given = read_table(Path(os.path.expanduser(given)), key)
    try:
        table = np.asarray(given.detach().cpu() if isinstance(given, Tensor) else given)
    except ValueError:
        needed = f"{sizes[0]} rows of {sizes[1]} numbers"
        raise SettingError(f"{key} has rows of different lengths: it needs {needed}") from None
    require(table.dtype.kind in "iuf", f"{key} must hold real numbers alone")  # integer, unsigned or float
    require(
        table.shape == sizes,
        f"{key} has the shape {table.shape}, and model.L and model.Ly need {sizes}: a row for each x, with a "
        "number for each y and no labels",
    )
    table = table.astype(float)
    for x, y in np.argwhere(~(abs(table) <= LARGEST_NUMBER)):
        raise SettingError(f"{key} holds a number that is not finite or far too large: {table[x, y]} at x={x}, y={y}")
    return list(table.tolist())


def read_disorder(given: Any, sizes: tuple[int, int]) -> dict[str, Any] | None:
    """Check the setting `model.disorder`, and return it as plain data, with zero for each key that was left out."""
    if given is None:
        return None
    require(isinstance(given, dict), "model.disorder must hold keys, as in {g: 0.2, r: 0.1, seed: 1}")
    _check_size(sizes, "model.disorder")
    disorder = {"g": 0.0, "r": 0.0, "seed": 0}
    for name in given:
        require(name in disorder, f"unknown key model.disorder.{name}: choose from g, r, seed")
    disorder |= given
    for name in ("g", "r"):
        width = disorder[name]
        require(
            isinstance(width, Real) and not isinstance(width, bool) and 0 <= width <= LARGEST_NUMBER,
            f"model.disorder.{name} is {width!r}: it is a standard deviation, so it must be a number "
            f"from 0 to {LARGEST_NUMBER:g}",
        )
    seed = disorder["seed"]
    require(
        isinstance(seed, Integral) and not isinstance(seed, bool) and int(seed) >= 0,
        f"model.disorder.seed is {seed!r}: it must be a whole number, 0 or more",
    )
    return {"g": float(disorder["g"]), "r": float(disorder["r"]), "seed": int(seed)}


def whole_map(key: str, given: Any, disorder: dict[str, Any] | None, sizes: tuple[int, int]) -> Any:
    """Return what is added to a coupling on each site: the given map plus the disorder, or None if there is neither.

    Args:
        key: The map's name, "g_map" or "r_map".
        given: Its map, as `read_map` returns it.
        disorder: The disorder, as `read_disorder` returns it.
        sizes: The lattice's sizes along x and y.
    """
    name = key.removesuffix("_map")
    total = None if given is None else np.array(given)
    if disorder is not None and disorder[name] > 0:
        # numpy promises that RandomState's numbers never change, so a stored seed always means the same disorder.
        generator = np.random.RandomState(np.random.MT19937(disorder["seed"]))
        g_noise, r_noise = generator.standard_normal((2, *sizes))
        drawn = disorder[name] * (g_noise if name == "g" else r_noise)
        total = drawn if total is None else total + drawn
    return total


def _lowest_boson_level(masses: np.ndarray) -> float:
    """Return the lowest eigenvalue of −∇² + r(x, y), where `masses` holds r(x, y)."""
    # These are −∇² along each periodic axis. Their Kronecker sum is −∇² in the plane.
    along_x, along_y = (
        sparse.diags_array([2.0, -1.0, -1.0, -1.0, -1.0], offsets=[0, 1, -1, size - 1, 1 - size], shape=(size, size))
        for size in masses.shape
    )
    matrix = sparse.kronsum(along_y, along_x) + sparse.diags_array(masses.ravel())
    below_all = masses.min() - 1  # `eigsh` finds the eigenvalue nearest to this, which is then the lowest
    return float(eigsh(matrix.tocsc(), k=1, sigma=below_all, v0=np.ones(masses.size), return_eigenvectors=False)[0])


def check_norm(r: float, u: float, r_map: np.ndarray | None) -> None:
    """Raise SettingError if the built-in S_B does not grow in every direction of φ, so that the weight has no sum."""
    if u > 0:
        return
    if r_map is None:
        require(r > 0, f"model.r is {r:g} with model.u = 0: the weight cannot be normalised; make one of them positive")
        return
    masses = r + r_map
    require(
        masses.min() > 0 or _lowest_boson_level(masses) > 0,
        f"model.r_map or model.disorder.r lowers r to {masses.min():.3g} with model.u = 0, so far that the "
        "weight cannot be normalised: raise model.r, or make model.u positive",
    )
