"""r_c(T) = r_c − a·T^b."""

import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning, curve_fit

from torch_sfm.analysis.binder import Crossing
from torch_sfm.errors import CannotFitError

FEWEST_TEMPERATURES = 4
_POWERS = (0.1, 5.0)


def boundary(temperature: np.ndarray, critical_r: float, a: float, b: float) -> np.ndarray:
    return critical_r - a * temperature**b


@dataclass(frozen=True)
class PhaseBoundary:
    parameters: np.ndarray  # r_c, a, b
    errors: np.ndarray
    chi_squared: float  # for each degree of freedom

    @property
    def power_is_free(self) -> bool:
        """False if b ran into a limit, so that the data do not fix r_c."""
        return bool(_POWERS[0] * 1.01 < self.parameters[2] < _POWERS[1] * 0.99)


def fit_boundary(temperatures: np.ndarray, crossings: np.ndarray, errors: np.ndarray) -> PhaseBoundary:
    if len(temperatures) < FEWEST_TEMPERATURES:
        raise CannotFitError(
            f"no fit of r_c(T): it needs crossings at {FEWEST_TEMPERATURES} temperatures, and has {len(temperatures)}"
        )
    slope, intercept = np.polyfit(temperatures, crossings, 1)
    limits = [-np.inf, -np.inf, _POWERS[0]], [np.inf, np.inf, _POWERS[1]]
    try:
        with warnings.catch_warnings(action="error", category=OptimizeWarning):
            parameters, covariance = curve_fit(
                boundary, temperatures, crossings, (intercept, -slope, 1), errors, True, bounds=limits, max_nfev=10_000
            )
    except (RuntimeError, ValueError, OptimizeWarning) as error:
        raise CannotFitError(f"no fit of r_c(T): {error}. Add temperatures, or raise run.samples") from error
    misfit = np.sum(((boundary(temperatures, *parameters) - crossings) / errors) ** 2)
    return PhaseBoundary(parameters, np.sqrt(covariance.diagonal()), float(misfit / (len(temperatures) - 3)))


def fit_crossings(by_temperature: dict[float, Crossing]) -> PhaseBoundary:
    return fit_boundary(*np.array([(T, found.r, found.error) for T, found in by_temperature.items()]).T)


def phase_entry(by_temperature: dict[float, Crossing], fit: PhaseBoundary | None) -> dict[str, Any]:
    """One model's part of phase_diagram.json."""
    crossings = [{"T": T, **asdict(found)} for T, found in by_temperature.items()]
    entry: dict[str, Any] = {"crossings": [{k: v for k, v in found.items() if v is not None} for found in crossings]}
    if fit:
        for name, mean, error in zip(("r_c", "a", "b"), fit.parameters, fit.errors, strict=True):
            entry[name] = {"mean": mean, "error": error}
    return entry
