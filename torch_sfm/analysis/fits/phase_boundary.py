"""Fits the phase boundary r_c(T) = r_c − a·T^b, which extrapolates the critical r to zero temperature."""

import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning, curve_fit

from torch_sfm.analysis.fits.binder import Crossing
from torch_sfm.errors import CannotFitError

FEWEST_TEMPERATURES = 4  # one more than the fit has parameters

# The fit keeps the power b between these limits.
_LOWEST_POWER = 0.1
_HIGHEST_POWER = 5.0


@dataclass(frozen=True)
class Search:
    """Where a crossing was looked for, at one temperature.

    Args:
        sizes: The values of L.
        r_range: The lowest and the highest r of the runs.
        one_loop: The critical r at one loop, on the largest of these lattices.
    """

    sizes: tuple[int, ...]
    r_range: tuple[float, float]
    one_loop: float


def boundary(temperature: np.ndarray, critical_r: float, a: float, b: float) -> np.ndarray:
    return critical_r - a * temperature**b


@dataclass(frozen=True)
class PhaseBoundary:
    """A fitted phase boundary.

    Args:
        parameters: The values of r_c, a and b.
        errors: Their standard errors.
        chi_squared: The fit's χ², divided by its degrees of freedom.
    """

    parameters: np.ndarray
    errors: np.ndarray
    chi_squared: float

    @property
    def power_is_free(self) -> bool:
        """Whether b stayed more than 1% away from its limits. If it did not, the data do not fix r_c."""
        return bool(_LOWEST_POWER * 1.01 < self.parameters[2] < _HIGHEST_POWER * 0.99)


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
    return PhaseBoundary(parameters, np.sqrt(covariance.diagonal()), float(misfit / degrees_of_freedom))


def fit_crossings(by_temperature: dict[float, Crossing]) -> PhaseBoundary:
    """Fit the boundary to the crossings of the Binder cumulant."""
    rows = [(temperature, found.r, found.error) for temperature, found in by_temperature.items()]
    temperatures, crossings, errors = np.array(rows).T
    return fit_boundary(temperatures, crossings, errors)


def phase_entry(
    by_temperature: dict[float, Crossing], fit: PhaseBoundary | None, searches: dict[float, Search]
) -> dict[str, Any]:
    """Return one model's part of phase_diagram.json."""
    crossings = []
    for temperature, found in by_temperature.items():
        known = {key: value for key, value in asdict(found).items() if value is not None}
        crossings.append({"T": temperature, **known})
    entry: dict[str, Any] = {"crossings": crossings}
    entry["no_clear_crossing"] = [
        {"T": temperature, **asdict(search)}
        for temperature, search in searches.items()
        if temperature not in by_temperature
    ]
    if fit:
        for name, mean, error in zip(("r_c", "a", "b"), fit.parameters, fit.errors, strict=True):
            entry[name] = {"mean": mean, "error": error}
    return entry
