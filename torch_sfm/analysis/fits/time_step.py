"""Averages at Δτ → 0, from runs that differ only in their time step."""

import logging
import math
from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from torch_sfm.analysis.estimates.checks import POOR_FIT
from torch_sfm.analysis.estimates.ensemble import Ensemble, Sources, column, have_errors
from torch_sfm.analysis.estimates.grouping import one_series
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


def extrapolate(power: int, steps: np.ndarray, means: np.ndarray, errors: np.ndarray) -> Extrapolation:
    """Fit a line in steps^power, weighted by the errors."""
    # A value with no noise, such as a density at g = 0, has an error of zero. It gets that of rounding instead.
    errors = np.maximum(errors, np.finfo(np.float32).eps * (1 + abs(means)))
    (slope, mean), covariance = np.polyfit(steps**power, means, 1, w=1 / errors, cov="unscaled")
    chi_squared = float((((mean + slope * steps**power - means) / errors) ** 2).sum())
    return Extrapolation(float(mean), math.sqrt(covariance[1, 1]), float(slope), power, chi_squared, len(steps) - 2)


def fit_time_step(sources: Sources, name: str) -> Extrapolation:
    """Return the limit of a number at Δτ → 0, as `mean` and `error`. The slicing decides the power of Δτ in the fit.

    Args:
        sources: Runs that differ only in `model.dtau`.
        name: A measured number, or "binder".
    """
    ensembles = one_series(Ensemble.each(sources), "dtau")
    steps = np.array([ensemble.model.dtau for ensemble in ensembles])
    require(len(set(steps)) > 1, "the limit of a small time step needs two values of model.dtau or more")
    require(all(have_errors(each, name) for each in ensembles), f"not all of these runs have {name} with an error")
    found = extrapolate(ensembles[0].model.slices.error_order, steps, *column(ensembles, name))
    if found.probability < POOR_FIT:
        log.warning("%s does not follow a line in Δτ^%d, so its limit is off by more than its error", name, found.power)
    return found
