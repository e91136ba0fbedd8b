"""Rational approximations of powers. They turn a power of a matrix into a sum of shifted linear solves."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
from scipy.interpolate import AAA

from torch_sfm.errors import NumericalError

_MOST_POLES = 40
_FIT_POINTS = 600
_CHECK_POINTS = 6000  # many more than were fitted, so that an error between those cannot hide
_ROUNDING = 1e-9  # a pole whose imaginary part is a smaller share than this counts as real


class Rational(NamedTuple):
    """The function 1 + (x − 1) Σ weight / (x + shift). In this form it is exact at 1, where most eigenvalues lie."""

    weights: np.ndarray
    shifts: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return 1 + (x - 1) * (self.weights / (x[:, None] + self.shifts)).sum(axis=1)


@functools.cache
def rational_power(power: float, reach: float, tolerance: float) -> Rational:
    """Approximate x^power to the relative `tolerance`, for x from 1/reach to reach, with as few poles as can be found.

    scipy's AAA algorithm places the poles, and a least-squares fit of the relative error gives their weights.
    """
    x = np.geomspace(1 / reach, reach, _FIT_POINTS)
    fine = np.geomspace(1 / reach, reach, _CHECK_POINTS)
    for terms in range(2, _MOST_POLES):
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # it is stopped early on purpose
            poles = AAA(x, x**power, rtol=0, max_terms=terms, clean_up=False).poles()
        # Only a pole on the negative axis gives a positive shift, which conjugate gradients need.
        is_real = abs(poles.imag) < _ROUNDING * abs(poles)
        shifts = -poles.real[is_real & (poles.real < 0)]
        basis = (x - 1)[:, None] / (x[:, None] + shifts) / x[:, None] ** power
        norms = np.linalg.norm(basis, axis=0)  # columns of equal length keep the fit well conditioned
        weights = np.linalg.lstsq(basis / norms, 1 - x**-power)[0] / norms
        result = Rational(weights, shifts)
        if abs(result(fine) / fine**power - 1).max() <= tolerance:
            return result
    raise NumericalError(f"no rational approximation reaches {tolerance:g} from {1 / reach:g} to {reach:g}")
