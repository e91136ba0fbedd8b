"""The exponent ν, from a finite-size collapse of the Binder cumulant and of χ.

Near a critical point, both B and χ / L^(γ/ν) depend only on x = (r − r_c) L^(1/ν). The fit takes a polynomial in x for
B and another for log χ, and finds the r_c, ν and γ/ν with which all runs lie on them.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import chi2

from torch_sfm.analysis.estimates.ensemble import Ensemble, Sources, binder_cumulant
from torch_sfm.analysis.estimates.grouping import one_series
from torch_sfm.analysis.fits.binder import fit_crossing, is_usable
from torch_sfm.errors import CannotFitError, require
from torch_sfm.statistics import jackknife

log = logging.getLogger(__name__)

POOR_COLLAPSE = 0.01  # a χ² as unlikely as this shows corrections to scaling
_DEGREES = (1, 2, 3, 4, 5, 6, 7)
_FEWEST_FREEDOM = 3  # degrees of it, without which χ² says nothing
_FEWEST_RUNS = 6
_INVERSE_NU = (0.1, 6.0)  # the fit's limits
_LARGEST_RELATIVE_ERROR = 0.5  # beyond it, an error that comes from the curvature of χ² means nothing


class Point(NamedTuple):
    """One run of a collapse."""

    size: int
    r: float
    values: np.ndarray  # B and log χ
    covariance: np.ndarray  # of these two

    @classmethod
    def of(cls, ensemble: Ensemble) -> "Point":
        model = ensemble.model

        def values_and_sum(moments: np.ndarray) -> np.ndarray:
            values = binder_cumulant(moments[0], moments[1], model.n_components), np.log(moments[0])
            return np.array([*values, sum(values)])

        means, errors = jackknife(values_and_sum, ensemble.chi_moments())
        first, second, of_sum = errors**2
        shared = (of_sum - first - second) / 2
        return cls(model.L, model.r, means[:2], np.array([[first, shared], [shared, second]]))


@dataclass(frozen=True)
class Collapse:
    """Its errors are statistical, with the spread between polynomials of different degrees added."""

    sizes: tuple[int, ...]
    nu: float
    nu_error: float
    critical_r: float
    critical_r_error: float
    gamma_over_nu: float
    gamma_over_nu_error: float
    degree: int  # of the likeliest polynomials, to which the next three belong
    chi_squared: float
    degrees_of_freedom: int
    probability: float  # that noise alone gives a χ² so large

    def scaled(self, size: int, r: np.ndarray) -> np.ndarray:
        """x = (r − r_c) L^(1/ν)."""
        return np.asarray((r - self.critical_r) * size ** (1 / self.nu))


class _Fit(NamedTuple):
    parameters: np.ndarray  # r_c, 1/ν and γ/ν
    variances: np.ndarray
    chi_squared: float
    degree: int


def _count_parameters(degree: int) -> int:
    return 3 + 2 * (degree + 1)


def _fit(points: Sequence[Point], degree: int, start: np.ndarray) -> _Fit:
    r = np.array([point.r for point in points])
    log_sizes = np.log([point.size for point in points])
    values = np.array([point.values for point in points])
    whitening = np.linalg.inv(np.linalg.cholesky([point.covariance for point in points]))

    def residuals(parameters: np.ndarray) -> np.ndarray:
        critical_r, inverse_nu, gamma_over_nu = parameters
        x = (r - critical_r) * np.exp(inverse_nu * log_sizes)
        powers = np.polynomial.chebyshev.chebvander((2 * x - x.min() - x.max()) / np.ptp(x), degree)
        # The polynomials enter linearly, so their best coefficients come from one solve.
        design = np.einsum("pij,pk->pijk", whitening, powers).reshape(2 * len(r), -1)
        target = np.einsum("pij,pj->pi", whitening, values - np.outer(gamma_over_nu * log_sizes, [0, 1])).ravel()
        return np.asarray(target - design @ np.linalg.lstsq(design, target)[0])

    limits = [r.min(), _INVERSE_NU[0], -np.inf], [r.max(), _INVERSE_NU[1], np.inf]
    found = least_squares(residuals, start, bounds=limits, x_scale=[np.ptp(r), 1, 1])
    variances = np.linalg.inv(found.jac.T @ found.jac).diagonal()
    return _Fit(found.x, np.full(3, np.inf) if found.active_mask.any() else variances, 2 * found.cost, degree)


def collapse(points: Sequence[Point], critical_r: float) -> Collapse:
    """Fit the runs of several sizes, starting from a guess of r_c. Raises CannotFitError if they do not fix ν."""
    sizes = tuple(sorted({point.size for point in points}))
    degrees = [degree for degree in _DEGREES if 2 * len(points) - _count_parameters(degree) >= _FEWEST_FREEDOM]
    if len(sizes) < 2 or len(points) < _FEWEST_RUNS:
        raise CannotFitError(f"no collapse: it needs {_FEWEST_RUNS} runs of two sizes or more, and has {len(points)}")
    not_fixed = CannotFitError("no collapse: the runs do not fix ν. Add sizes and values of r, or raise run.samples")
    try:
        fits = [_fit(points, degree, np.array([critical_r, 1.0, 1.5])) for degree in degrees]
    except (np.linalg.LinAlgError, ValueError):
        raise not_fixed from None

    # No degree is known to be right. Akaike's criterion gives each a weight, and their spread enters the error.
    scores = np.array([fit.chi_squared + 2 * _count_parameters(fit.degree) for fit in fits])
    best = fits[scores.argmin()]
    is_fixed = np.array([np.isfinite(fit.variances).all() for fit in fits])
    if not is_fixed[scores.argmin()]:
        raise not_fixed
    fits = [fit for fit, fixed in zip(fits, is_fixed, strict=True) if fixed]
    weights = np.exp((scores.min() - scores[is_fixed]) / 2)
    mean = np.average([fit.parameters for fit in fits], axis=0, weights=weights)
    variance = np.average([fit.variances + (fit.parameters - mean) ** 2 for fit in fits], axis=0, weights=weights)
    freedom = 2 * len(points) - _count_parameters(best.degree)
    error = np.sqrt(variance * max(best.chi_squared / freedom, 1))  # a poor collapse leaves ν less certain
    if not error[1] < _LARGEST_RELATIVE_ERROR * mean[1] or not math.isfinite(error.sum()):
        raise not_fixed
    return Collapse(
        sizes=sizes,
        nu=float(1 / mean[1]),
        nu_error=float(error[1] / mean[1] ** 2),
        critical_r=float(mean[0]),
        critical_r_error=float(error[0]),
        gamma_over_nu=float(mean[2]),
        gamma_over_nu_error=float(error[2]),
        degree=best.degree,
        chi_squared=float(best.chi_squared),
        degrees_of_freedom=freedom,
        probability=float(chi2.sf(best.chi_squared, freedom)),
    )


def fit_collapse(sources: Sources, critical_r: float | None = None) -> Collapse:
    """Return the finite-size collapse, with `nu`, `gamma_over_nu` and `critical_r`, and the error of each.

    Args:
        sources: At least six runs, which differ only in L and r.
        critical_r: The guess from which the fit starts. None takes the Binder crossing.
    """
    ensembles = one_series(Ensemble.each(sources), "L", "r")
    require(all(map(is_usable, ensembles)), "a collapse needs runs that have measured observables.order_parameter")
    found = collapse(list(map(Point.of, ensembles)), fit_crossing(ensembles).r if critical_r is None else critical_r)
    if found.probability < POOR_COLLAPSE:
        log.warning("the runs do not collapse within their errors (p = %.1g), so ν is not reliable", found.probability)
    return found
