"""The spectral function A(ω) from G(τ), by the Gaussian-process regression of the library fredipy.

This file only states the problem, G(τ) = ∫dω A(ω) exp(−τω) / (1 + exp(−βω)), with the covariance of G.
"""

import itertools
import logging
import math
from typing import Any, NamedTuple

import numpy as np

from torch_sfm.errors import CannotFitError, import_extra, require
from torch_sfm.statistics import Blocks, jackknife

log = logging.getLogger(__name__)

FEWEST_BLOCKS = 12
_BLOCKS_PER_COMPONENT = 3  # a covariance of m numbers is reliable only from well over m blocks
_SMALLEST_COMPONENT = 1e-5  # of the kernel, against its largest; single precision resolves no smaller one
_ROUNDING = 1e-6  # the least error of a component, for data with no noise
_GRID_POINTS = 240  # of the integral over x, so that the narrowest feature has a few
# G resolves frequencies finely near 0 and coarsely far from it. So the prior is uniform in x, where ω = scale · sinh x.
# It also falls off as a Gaussian in ω, beyond some extent. The data choose the likeliest of these scales and extents,
# of the sizes of A(ω) dω/dx, and of the widths in x of its features.
_EXTENTS = (0.125, 0.25, 0.5, 1)  # in units of the reach
_SCALES = (1, 3, 9)  # in units of πT
_SIZES = (0.1, 0.3, 1.0)
_WIDTHS = (0.07, 0.1, 0.15, 0.22, 0.33, 0.5, 0.75)

# Data cannot fix the height of a sharp peak, but only its weight. A(ω) is then smoothed with the first of these widths,
# in units of πT, that brings its error below this share of its height.
_RESOLUTIONS = (0.25, 0.5, 1, 2, 4)
_LARGEST_ERROR = 0.15

POOR_SPECTRUM = 5  # errors by which a spectral function may miss G(τ) at any τ
_LEAST_ERROR = 1e-3  # of G(τ) in that comparison; a smooth A(ω) cannot follow a sharp peak more closely
_REACH_PER_WIDTH = 5  # in units of the root mean square of ω, which `reach_for` estimates


class SpectralFunction(NamedTuple):
    """A(ω) over the real frequencies `omega`, whose integral is 1.

    Attributes:
        omega: The frequencies, which lie closer together near 0.
        mean: A(ω). The method does not force it to be positive.
        error: How far the data and the prior leave it open, as one standard deviation.
        resolution: The width of the Gaussian with which both were smoothed. It is 0 if that was not needed.
    """

    omega: np.ndarray
    mean: np.ndarray
    error: np.ndarray
    resolution: float


class _Problem(NamedTuple):
    tau: np.ndarray
    reach: float
    combinations: np.ndarray  # each row weights the times
    mean: np.ndarray  # of each combination of G(τ)
    covariance: np.ndarray


def _kernel(tau: np.ndarray, omega: np.ndarray) -> np.ndarray:
    beta = tau[-1]
    return np.asarray(np.exp(-np.outer(tau, omega) - np.logaddexp(0, -beta * omega)))


def _covariance_of_mean(blocks: Blocks) -> np.ndarray:
    deviations = blocks.sums - np.outer(blocks.weights, blocks.mean)
    n_blocks, n_values = deviations.shape
    covariance = deviations.T @ deviations / blocks.weights.sum() ** 2 * n_blocks / (n_blocks - 1)
    # The inverse of an estimated covariance is too large on average, by this factor.
    return np.asarray(covariance * (n_blocks - 1) / (n_blocks - n_values - 2) + _ROUNDING**2 * np.eye(n_values))


def _grid(scale: float, reach: float) -> np.ndarray:
    """Frequencies from −reach to reach that are evenly spaced in x."""
    return np.asarray(scale * np.sinh(np.linspace(-1, 1, _GRID_POINTS + 1) * np.arcsinh(reach / scale)))


def _envelope(omega: np.ndarray, extent: float) -> np.ndarray:
    return np.asarray(np.exp(-((omega / extent) ** 2) / 2))


def _constraints(fredipy: Any, problem: _Problem, scale: float, extent: float) -> list[Any]:
    """The data and the sum rule, as integrals over x."""
    x_end = np.arcsinh(problem.reach / scale)
    integrator = fredipy.integrators.Riemann_1D(-x_end, x_end, _GRID_POINTS)
    omega = scale * np.sinh(integrator.w.ravel())

    def constraint(rows: np.ndarray, values: np.ndarray, covariance: np.ndarray) -> Any:
        rows = rows * _envelope(omega, extent)
        operator = fredipy.operators.Integral(lambda index, _: rows[index.ravel().astype(int)], integrator)
        known = {"x": np.arange(len(rows), dtype=float), "y": values, "cov_y": covariance}
        return fredipy.constraints.LinearEquality(operator, known)

    data = constraint(problem.combinations @ _kernel(problem.tau, omega), problem.mean, problem.covariance)
    return [data, constraint(np.ones((1, len(omega))), np.ones(1), _ROUNDING**2 * np.eye(1))]


def _resolved(omega: np.ndarray, mean: np.ndarray, covariance: np.ndarray, thermal: float) -> SpectralFunction:
    """Smooth A(ω) as little as its errors allow. `thermal` is πT."""
    steps = np.gradient(omega)
    found = SpectralFunction(omega, mean, np.sqrt(covariance.diagonal().clip(min=0)), 0.0)
    for resolution in thermal * np.array(_RESOLUTIONS):
        if found.error.max() < _LARGEST_ERROR * found.mean.max():
            break
        gaussians = _envelope(omega[:, None] - omega, resolution)
        smoothing = gaussians * steps / (steps @ gaussians)  # each frequency keeps its weight
        variances = np.einsum("ij,ij->i", smoothing @ covariance, smoothing)
        found = SpectralFunction(omega, smoothing @ mean, np.sqrt(variances.clip(min=0)), float(resolution))
    return found


def reach_for(tau: np.ndarray, green: Blocks) -> float:
    """Return a largest |ω| that holds nearly all weight. The curvature of G(τ) at its two ends gives the mean of ω²."""
    start, end = green.mean[:3], green.mean[:-4:-1]
    second_difference = float((start + end) @ [1, -2, 1])  # for a single level, it is (1 − exp(−Δτ |ω|))²
    return -_REACH_PER_WIDTH * math.log1p(-math.sqrt(min(max(second_difference, 0), 0.9))) / float(tau[1])


def misfit(omega: np.ndarray, spectrum: np.ndarray, tau: np.ndarray, green: Blocks) -> float:
    """Return by how many errors of the data a spectral function misses G(τ), at the τ where that is worst."""
    mean, error = jackknife(np.asarray, green)
    fitted = np.trapezoid(_kernel(tau, omega) * spectrum, omega)
    return float(np.max(abs(fitted - mean) / np.hypot(error, _LEAST_ERROR)))


def _check_data(tau: np.ndarray, green: Blocks, reach: float) -> None:
    """Refuse what cannot be a fermion's G(τ) from 0 to β."""
    require(green.sums.shape[1:] == tau.shape and tau.ndim == 1, "each block must hold one value of G for each τ")
    require(len(tau) > 2 and tau[0] == 0 and bool((np.diff(tau) > 0).all()), "the times must rise from 0 to β")
    require(0 < reach < math.inf, f"reach is {reach}: it must be positive")
    require(bool(np.isfinite(green.sums).all()) and not np.iscomplexobj(green.sums), "G(τ) must be real and finite")
    total, error = jackknife(lambda mean: mean[0] + mean[-1], green)
    if abs(total - 1) > POOR_SPECTRUM * np.hypot(error, _LEAST_ERROR):
        raise CannotFitError(
            f"no spectral function: G(0) + G(β) is {total:.4f}, and must be 1. Give the positive G(τ) = ⟨c(τ) c†(0)⟩ "
            "of one spin, at times from 0 up to and including β"
        )


def spectral_function(tau: np.ndarray, green: Blocks, reach: float) -> SpectralFunction:
    """Continue G(τ) to real frequencies. This needs the extra `spectra`.

    Args:
        tau: The times, from 0 to β.
        green: Independent blocks of G(τ) = ⟨c(τ) c†(0)⟩ at those times. Their covariance is used.
        reach: The largest |ω| at which A(ω) may have weight. A warning is logged if the result misses the data.
    """
    tau = np.asarray(tau, float)
    found, miss = continue_green(tau, green, reach)
    if miss > POOR_SPECTRUM:
        cure = f": raise reach to {reach_for(tau, green):.3g}" if reach_for(tau, green) > reach else ""
        log.warning("the spectral function is a bad fit, which misses G(τ) by up to %.0f errors%s", miss, cure)
    return found


def continue_green(tau: np.ndarray, green: Blocks, reach: float) -> tuple[SpectralFunction, float]:
    """Do the work of `spectral_function`. Return its result, and the `misfit` that it had before any smoothing."""
    fredipy = import_extra("fredipy", "spectra", "the spectral function")
    _check_data(tau, green, reach)
    filled = green.counts > 0
    green = Blocks(green.sums[filled], green.counts[filled], green.weights[filled])
    if len(green.counts) < FEWEST_BLOCKS:
        raise CannotFitError(
            f"no spectral function: its covariance needs {FEWEST_BLOCKS} blocks with a measurement of G, and there "
            f"are {len(green.counts)}. Raise run.samples, or lower --block-length"
        )

    # Only a few combinations of the times hold any information. Those alone are kept, with their full covariance.
    thermal = np.pi / tau[-1]
    omega = _grid(thermal, reach)
    combinations, strengths, _ = np.linalg.svd(_kernel(tau, omega), full_matrices=False)
    count = min(len(green.counts) // _BLOCKS_PER_COMPONENT, np.sum(strengths > _SMALLEST_COMPONENT * strengths[0]))
    combinations = combinations[:, :count].T
    data = green.map(lambda values: combinations @ values)
    problem = _Problem(tau, reach, combinations, data.mean, _covariance_of_mean(data))

    candidates = []
    for scale, extent in itertools.product(thermal * np.array(_SCALES), reach * np.array(_EXTENTS)):
        constraints = _constraints(fredipy, problem, scale, extent)
        for size, width in itertools.product(_SIZES, _WIDTHS):
            prior = fredipy.kernels.RadialBasisFunction(size, width)
            candidates.append((scale, extent, fredipy.models.GaussianProcess(prior, constraints)))
    scale, extent, likeliest = max(candidates, key=lambda candidate: candidate[2].log_likelihood())
    mean, covariance = likeliest.predict(np.arcsinh(omega / scale), full_cov=True)
    factor = _envelope(omega, extent) / np.hypot(scale, omega)  # the divisor is dω/dx
    mean = factor * mean.ravel()
    return _resolved(omega, mean, np.outer(factor, factor) * covariance, thermal), misfit(omega, mean, tau, green)
