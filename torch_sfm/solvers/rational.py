"""Rational approximations of powers."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
from scipy.interpolate import AAA

from torch_sfm.errors import NumericalError

_MOST_POLES = 40


class Rational(NamedTuple):
    """1 + (x − 1) Σ weight / (x + shift). It is exact at 1, where most eigenvalues lie."""

    weights: np.ndarray
    shifts: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return 1 + (x - 1) * (self.weights / (x[:, None] + self.shifts)).sum(axis=1)


@functools.cache
def rational_power(power: float, reach: float, tolerance: float) -> Rational:
    """x^power, to the relative `tolerance` from 1/reach to reach, with as few poles as AAA finds."""
    x, fine = (np.geomspace(1 / reach, reach, count) for count in (600, 6000))
    for terms in range(2, _MOST_POLES):
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # it is stopped early on purpose
            poles = AAA(x, x**power, rtol=0, max_terms=terms, clean_up=False).poles()
        shifts = -poles.real[(abs(poles.imag) < 1e-9 * abs(poles)) & (poles.real < 0)]
        basis = (x - 1)[:, None] / (x[:, None] + shifts) / x[:, None] ** power
        norms = np.linalg.norm(basis, axis=0)
        result = Rational(np.linalg.lstsq(basis / norms, 1 - x**-power)[0] / norms, shifts)
        if abs(result(fine) / fine**power - 1).max() <= tolerance:
            return result
    raise NumericalError(f"no rational approximation reaches {tolerance:g} from {1 / reach:g} to {reach:g}")
