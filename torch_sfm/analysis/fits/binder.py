"""Binder curves against r, reweighted between runs, and where those of different sizes cross."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from torch_sfm.analysis.estimates.histograms import MultiHistogram, Series
from torch_sfm.analysis.report.summary import binder_cumulant
from torch_sfm.errors import CannotFitError

_GRID_POINTS = 201
_RESAMPLINGS = 400
_LEAST_OVERLAP = 0.2  # a reweighted average must be worth this share of the shortest run
_CLEAR_SPLIT = 2.5  # errors by which B must rise with L somewhere below a crossing, and fall somewhere above it
_LEAST_PROBABILITY = 0.003  # three standard errors
_ONE_SIGMA_TAIL = 0.1587  # the share of a normal distribution that lies beyond one standard error, on one side


@dataclass(frozen=True)
class Curve:
    """B over `r`; nan beyond the runs. `replicas` are the same from blocks drawn with replacement."""

    r: np.ndarray
    mean: np.ndarray
    replicas: np.ndarray
    reweighted: np.ndarray  # False where no run overlaps, and a straight line stands in

    @property
    def error(self) -> np.ndarray:
        return self.replicas.std(axis=0)


def binder_curve(runs: Sequence[Series], grid: np.ndarray, n_components: int, seed: int = 0) -> Curve:
    """Join runs that differ only in r, each of which is in `grid`."""
    histogram = MultiHistogram(runs, _RESAMPLINGS, np.random.default_rng(seed))
    second, fourth, worth = map(np.array, zip(*map(histogram.moments, grid), strict=True))
    covered = worth > _LEAST_OVERLAP * min(run.effective_samples for run in runs)
    cumulants = binder_cumulant(second[covered], fourth[covered], n_components).T
    curves = np.array([np.interp(grid, grid[covered], row, np.nan, np.nan) for row in cumulants])
    return Curve(grid, curves[0], curves[1:], covered)


def binder_curves(by_size: dict[int, list[Series]], n_components: int) -> dict[int, Curve]:
    values = [series.r for runs in by_size.values() for series in runs]
    grid = np.union1d(np.linspace(min(values), max(values), _GRID_POINTS), values)
    return {size: binder_curve(runs, grid, n_components, seed=size) for size, runs in sorted(by_size.items())}


@dataclass(frozen=True)
class Crossing:
    sizes: tuple[int, ...]
    r: float
    error: float
    reweighted: bool  # False if it lies where a straight line joins two runs
    chi_squared: float | None = None  # of all sizes' B at that r about their mean; two sizes always meet
    probability: float | None = None  # that noise alone sets them as far apart


def _sign_change(r: np.ndarray, growth: np.ndarray) -> float:
    """The r at which `growth` turns from positive to negative.

    Noise makes further turns where the curves merge. So the one is taken that has the most growth before it.
    """
    changes = np.flatnonzero((growth[:-1] > 0) & (growth[1:] <= 0))
    if not len(changes):
        return math.nan
    i = changes[np.cumsum(growth * np.gradient(r))[changes].argmax()]
    return float(r[i] + (r[i + 1] - r[i]) * growth[i] / (growth[i] - growth[i + 1]))


def _disagreement(curves: dict[int, Curve], r: float) -> tuple[float, float]:
    """χ² of the curves at r about their mean, and its probability. That mean and r take two degrees of freedom."""
    values = np.array([np.interp(r, curve.r, curve.mean) for curve in curves.values()])
    weights = np.array([np.interp(r, curve.r, curve.error) ** -2 for curve in curves.values()])
    chi_squared = float(weights @ (values - np.average(values, weights=weights)) ** 2)
    return chi_squared, float(chi2.sf(chi_squared, len(curves) - 2)) if len(curves) > 2 else 1.0


def crossing(curves: dict[int, Curve]) -> Crossing:
    """The r at which B stops growing with L. For more than two sizes, that is by the slope of B against L.

    Raises CannotFitError unless the curves part on both sides of it, and all meet there within their errors.
    """
    sizes = tuple(curves)
    grid = next(iter(curves.values())).r
    stacked = np.array([[curve.mean, *curve.replicas] for curve in curves.values()])
    growth = np.tensordot(np.array(sizes) - np.mean(sizes), stacked, 1)
    shared = np.isfinite(growth[0])
    found, *replicas = (_sign_change(grid[shared], row[shared]) for row in growth)
    scores = growth[0, shared] / growth[1:, shared].std(axis=0)
    rises_below = (scores[grid[shared] < found] > _CLEAR_SPLIT).any()
    falls_above = (scores[grid[shared] > found] < -_CLEAR_SPLIT).any()
    if not (rises_below and falls_above) or np.isnan(replicas).mean() > _ONE_SIGMA_TAIL:
        raise CannotFitError(
            f"the Binder curves of L = {', '.join(map(str, sizes))} have no clear crossing: "
            "add values of r on both sides of it, or raise run.samples"
        )
    chi_squared, probability = _disagreement(curves, found)
    if probability < _LEAST_PROBABILITY:
        raise CannotFitError(
            f"the Binder curves of L = {', '.join(map(str, sizes))} have no common crossing: at r = {found:.3f} they "
            f"differ by χ² = {chi_squared:.1f} for {len(sizes) - 2} degrees of freedom"
        )
    low, high = np.nanquantile(replicas, [_ONE_SIGMA_TAIL, 1 - _ONE_SIGMA_TAIL])
    reweighted = all(curve.reweighted[abs(grid - found).argmin()] for curve in curves.values())
    return Crossing(sizes, found, float(high - low) / 2, reweighted, chi_squared, probability)
