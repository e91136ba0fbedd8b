"""Twisted boundaries, which shift the fermions' momenta by π · twist / L.

Half of the flavors have the twist, and the other half its opposite. Their determinants are conjugates.
"""

import math
from numbers import Real
from typing import Any

import numpy as np

from torch_sfm.errors import require
from torch_sfm.model.lattice import momenta


def read_twist(given: Any, n_flavors: int) -> list[float]:
    """Check the setting `model.twist`, and return it as a list of two floats."""
    twist = given.tolist() if hasattr(given, "tolist") else given
    require(
        isinstance(twist, list | tuple)
        and len(twist) == 2
        and all(isinstance(part, Real) and not isinstance(part, bool) and math.isfinite(part) for part in twist),
        f"model.twist is {str(given)[:60]}: write two numbers in units of π, as in [0.5, 0.25]",
    )
    twist = [float(part) + 0.0 for part in twist]  # adding zero turns −0.0 into 0.0
    require(
        n_flavors % 2 == 0 or all(part.is_integer() for part in twist),
        f"model.twist is {twist} with model.n_flavors = {n_flavors}: an odd flavor has no partner of the opposite "
        "twist, so its determinant would be complex. Use whole numbers, such as [1, 0], or an even number of flavors",
    )
    return twist


def twisted_momenta(size: int, twist: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the fermions' kx and ky, each in FFT order and shifted by its twist."""
    kx, ky = (momenta(size) + np.pi * part / size for part in twist)
    return kx, ky
