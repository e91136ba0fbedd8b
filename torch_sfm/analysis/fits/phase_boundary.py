"""Fits the phase boundary r_c(T) = r_c − a·T^b, which extrapolates the critical r to zero temperature."""

import logging
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeWarning, curve_fit
from scipy.stats import chi2

from torch_sfm.analysis.estimates.checks import POOR_FIT
from torch_sfm.analysis.estimates.ensemble import Ensemble, Sources
from torch_sfm.analysis.estimates.grouping import by_value, one_series
from torch_sfm.analysis.fits.binder import Crossing, fit_crossing
from torch_sfm.errors import CannotFitError

log = logging.getLogger(__name__)

FEWEST_TEMPERATURES = 4  # one more than the fit has parameters

# The fit keeps the power b between these limits.
_LOWEST_POWER = 0.1
_HIGHEST_POWER = 5.0


def boundary(temperature: np.ndarray, critical_r: float, a: float, b: float) -> np.ndarray:
    return critical_r - a * temperature**b


@dataclass(frozen=True)
class PhaseBoundary:
    """A fitted phase boundary.

    Args:
        parameters: The values of r_c, a and b.
        errors: Their standard errors.
        chi_squared: The fit's χ², divided by its degrees of freedom.
        probability: That noise alone gives so large a χ².
    """

    parameters: np.ndarray
    errors: np.ndarray
    chi_squared: float
    probability: float

    @property
    def power_is_free(self) -> bool:
        """Whether b stayed more than 1% away from its limits. If it did not, the data do not fix r_c."""
        return bool(_LOWEST_POWER * 1.01 < self.parameters[2] < _HIGHEST_POWER * 0.99)

    @property
    def warning(self) -> str | None:
        """Why r_c is not reliable, or None if the fit is good."""
        if self.probability < POOR_FIT:
            return f"the crossings do not follow r_c − a·T^b (p = {self.probability:.1g}), so r_c is not reliable"
        return None if self.power_is_free else "the crossings do not fix the power b, so r_c is not reliable"


def fit_boundary(temperatures: np.ndarray, crossings: np.ndarray, errors: np.ndarray) -> PhaseBoundary:
    """Fit the boundary to the critical r at each temperature, `crossings`, starting from a straight line."""
    if len(temperatures) < FEWEST_TEMPERATURES:
        raise CannotFitError(
            f"no fit of r_c(T): it needs crossings at {FEWEST_TEMPERATURES} temperatures, and has {len(temperatures)}"
        )
    slope, intercept = np.polyfit(temperatures, crossings, 1)
    lower = [-np.inf, -np.inf, _LOWEST_POWER]
    upper = [np.inf, np.inf, _HIGHEST_POWER]
    try:
        with warnings.catch_warnings(action="error", category=OptimizeWarning):
            parameters, covariance = curve_fit(
                boundary,
                temperatures,
                crossings,
                p0=(intercept, -slope, 1),
                sigma=errors,
                absolute_sigma=True,
                bounds=(lower, upper),
                max_nfev=10_000,
            )
    except (RuntimeError, ValueError, OptimizeWarning) as error:
        raise CannotFitError(f"no fit of r_c(T): {error}. Add temperatures, or raise run.samples") from error
    misfit = np.sum(((boundary(temperatures, *parameters) - crossings) / errors) ** 2)
    degrees_of_freedom = len(temperatures) - len(parameters)
    probability = float(chi2.sf(misfit, degrees_of_freedom))
    return PhaseBoundary(parameters, np.sqrt(covariance.diagonal()), float(misfit / degrees_of_freedom), probability)


def boundary_through(by_temperature: dict[float, Crossing]) -> PhaseBoundary:
    rows = [(temperature, found.r, found.error) for temperature, found in by_temperature.items()]
    return fit_boundary(*np.array(rows).T)


def fit_phase_boundary(sources: Sources) -> PhaseBoundary:
    """Fit r_c(T) = r_c − a·T^b to the Binder crossings. The result has r_c, a and b as `parameters`, with `errors`.

    Args:
        sources: Runs that differ only in L, r and β, and have a crossing at each of four values of β or more.
    """
    scans = by_value(one_series(Ensemble.each(sources), "beta", "L", "r", "disorder.seed"), "beta")
    found = boundary_through({1 / beta: fit_crossing(runs) for beta, runs in scans.items()})
    if found.warning:
        log.warning(found.warning)
    return found
