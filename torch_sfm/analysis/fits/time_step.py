"""Averages at Δτ → 0, from runs that differ only in their time step."""

import logging
from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from torch_sfm.analysis.estimates.checks import POOR_FIT
from torch_sfm.analysis.estimates.ensemble import Ensemble, Sources, column, have_errors
from torch_sfm.analysis.estimates.grouping import one_series
from torch_sfm.analysis.fits.exponents import SYMBOLS, fit_exponent
from torch_sfm.errors import require

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Extrapolation:
    """The fitted line mean + slope · Δτ^power. `mean` is thus the limit at Δτ → 0, and `error` is its error."""

    mean: float
    error: float
    slope: float
    power: int
    chi_squared: float
    degrees_of_freedom: int

    @property
    def probability(self) -> float:
        """That noise alone gives so large a χ². It is nan for two runs."""
        return float(chi2.sf(self.chi_squared, self.degrees_of_freedom))


def _weighted_lines(x: np.ndarray, means: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, ...]:
    """Fit lines along the first axis. Return their values at x = 0, the errors of those, their slopes and their χ²."""
    # A value with no noise, such as a density at g = 0, has an error of zero. It gets that of rounding instead.
    weights = np.maximum(errors, np.finfo(np.float32).eps * (1 + abs(means)), dtype=float) ** -2
    x = x.reshape(-1, *[1] * (means.ndim - 1))
    total = weights.sum(axis=0)
    centre, middle = ((weights * values).sum(axis=0) / total for values in (x, means))
    spread = (weights * (x - centre) ** 2).sum(axis=0)
    slope = (weights * (x - centre) * (means - middle)).sum(axis=0) / spread
    chi_squared = (weights * (middle + slope * (x - centre) - means) ** 2).sum(axis=0)
    return middle - slope * centre, np.sqrt(1 / total + centre**2 / spread), slope, chi_squared


def extrapolate(power: int, steps: np.ndarray, means: np.ndarray, errors: np.ndarray) -> Extrapolation:
    """Fit a line in steps^power, weighted by the errors."""
    mean, error, slope, chi_squared = map(float, _weighted_lines(steps**power, means, errors))
    return Extrapolation(mean, error, slope, power, chi_squared, len(steps) - 2)


def limits_of_entries(power: int, steps: np.ndarray, means: np.ndarray, errors: np.ndarray) -> list[np.ndarray]:
    """Return the limit and its error for each entry of an array, which may be complex. The steps are the first axis."""
    real = _weighted_lines(steps**power, means.real, errors.real)[:2]
    if not np.iscomplexobj(means):
        return list(real)
    imaginary = _weighted_lines(steps**power, means.imag, errors.imag)[:2]
    return [first + 1j * second for first, second in zip(real, imaginary, strict=True)]


def fit_time_step(sources: Sources, name: str) -> Extrapolation:
    """Return the limit of a number at Δτ → 0, as `mean` and `error`. The slicing decides the power of Δτ in the fit.

    Args:
        sources: Runs that differ only in `model.dtau`. Those with a target correlation ratio are taken there.
        name: A measured number, "binder", "r_at_target", or an exponent: "delta", "z_delta", "z" or "eta".
    """
    ensembles = one_series([ensemble.reported for ensemble in Ensemble.each(sources)], "dtau")
    steps = np.array([ensemble.model.dtau for ensemble in ensembles])
    require(len(set(steps)) > 1, "the limit of a small time step needs two values of model.dtau or more")
    if name in SYMBOLS and name not in ensembles[0].observables:
        exponents = [fit_exponent(each, name) for each in ensembles]
        means, errors = np.array([(each.mean, each.error) for each in exponents]).T
    else:
        require(all(have_errors(each, name) for each in ensembles), f"not all of these runs have {name} with an error")
        means, errors = column(ensembles, name)
    found = extrapolate(ensembles[0].model.slices.error_order, steps, means, errors)
    if found.probability < POOR_FIT:
        log.warning("%s does not follow a line in Δτ^%d, so its limit is off by more than its error", name, found.power)
    return found
