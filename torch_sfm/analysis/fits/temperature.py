"""Power laws in the temperature, as of the resistivity and of the scattering rate."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from torch_sfm.analysis.fits.phase_boundary import fit_boundary
from torch_sfm.errors import CannotFitError

_CLEARLY_POSITIVE = 2  # errors; the logarithm of a smaller value has no useful error


@dataclass(frozen=True)
class PowerOfT:
    """The fit amplitude · T^power. A strange metal's resistivity has the power 1, and a Fermi liquid's 2.

    Args:
        power: The slope of a weighted line in a log-log plot.
        power_error: Its standard error.
        amplitude: The value at T = 1.
        chi_squared: That of the line.
        degrees_of_freedom: The temperatures less 2.
        with_residual: The mean and the error of `residual` and of `power` in residual + a · T^power, as disorder gives.
            It needs four temperatures, and is None if they do not fix the power.
    """

    power: float
    power_error: float
    amplitude: float
    chi_squared: float
    degrees_of_freedom: int
    with_residual: dict[str, tuple[float, float]] | None = None


def power_of_temperature(temperatures: np.ndarray, means: np.ndarray, errors: np.ndarray) -> PowerOfT:
    """Fit a power law, or raise CannotFitError if a value is not clearly positive."""
    if not (errors > 0).all() or (means < _CLEARLY_POSITIVE * errors).any():
        raise CannotFitError("it is not clearly positive at every T: raise run.samples")
    x, y, weights = np.log(temperatures), np.log(means), means / errors
    (power, offset), covariance = np.polyfit(x, y, 1, w=weights, cov="unscaled")
    chi_squared = float((((offset + power * x - y) * weights) ** 2).sum())
    found = PowerOfT(float(power), math.sqrt(covariance[0, 0]), math.exp(offset), chi_squared, len(x) - 2)
    with suppress(CannotFitError):
        fit = fit_boundary(temperatures, means, errors)  # the phase boundary has the same form
        if fit.power_is_free:
            residual, _, its_power = zip(fit.parameters.tolist(), fit.errors.tolist(), strict=True)
            return replace(found, with_residual={"residual": residual, "power": its_power})
    return found
