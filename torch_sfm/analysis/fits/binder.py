"""Binder curves against r, reweighted between runs, and where those of different sizes cross."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.stats import chi2

from torch_sfm.analysis.estimates.ensemble import Ensemble, Sources, binder_cumulant, have_errors
from torch_sfm.analysis.estimates.grouping import by_value, one_series
from torch_sfm.analysis.estimates.histograms import NO_SLOPE, MultiHistogram, Series, joined_histograms, reaching
from torch_sfm.errors import CannotFitError, require

log = logging.getLogger(__name__)

_GRID_POINTS = 201
_RESAMPLINGS = 400
_SEED_STRIDE = 10**8  # between the draws of two realisations, so that they share none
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
    has_slope: bool  # False if a run lacks ∂S/∂r, so that nothing is reweighted
    realisations: Sequence[np.ndarray] | np.ndarray = ()  # each one's own B, if this is an average over disorder

    @property
    def error(self) -> np.ndarray:
        return self.replicas.std(axis=0)

    @property
    def gaps(self) -> list[float]:
        """The middle of each stretch of r between two runs that no run reaches."""
        reached = np.flatnonzero(self.reweighted)
        return [float(self.r[first] + self.r[last]) / 2 for first, last in pairwise(reached) if last > first + 1]


def binder_curve(runs: Sequence[Series], grid: np.ndarray, n_components: int, seed: int = 0) -> Curve:
    """Join runs that differ only in r, each of which is in `grid`. If one lacks its slope, none is reweighted."""
    has_slope = all(run.slope is not None for run in runs)
    if has_slope:
        joined = joined_histograms(runs, _RESAMPLINGS, seed)
        histograms = {r: best for r in grid if (best := reaching(joined, r))}
    else:
        flat = [replace(run, slope=[0 * chi for chi in run.chi]) for run in runs]  # at a run's own r, any slope will do
        histograms = {
            r: MultiHistogram([run for run in flat if run.r == r], _RESAMPLINGS, seed * len(runs) + index)
            for index, r in enumerate(sorted({run.r for run in runs}))
        }
    covered = np.isin(grid, list(histograms))
    second, fourth = np.array([histogram.moments(r) for r, histogram in histograms.items()]).transpose(1, 2, 0)
    cumulants = binder_cumulant(second, fourth, n_components)
    curves = np.array([np.interp(grid, grid[covered], row, np.nan, np.nan) for row in cumulants])
    return Curve(grid, curves[0], curves[1:], covered, has_slope)


def averaged_curve(curves: Sequence[Curve], seed: int) -> Curve:
    """Return the mean over realisations. Its replicas draw these anew, and never scatter less than their noise."""
    means = np.array([curve.mean for curve in curves])
    count = len(curves)
    draws = np.random.default_rng(seed).multinomial(count, np.full(count, 1 / count), _RESAMPLINGS)
    mean = means.mean(axis=0)
    from_spread = (draws @ means / count - mean) * math.sqrt(count / (count - 1))  # such draws scatter too little
    from_noise = np.mean([curve.replicas for curve in curves], axis=0) - mean
    with np.errstate(invalid="ignore", divide="ignore"):
        missing = np.sqrt(np.maximum(1 - from_spread.var(axis=0) / from_noise.var(axis=0), 0))
    reweighted = np.all([curve.reweighted for curve in curves], axis=0)
    has_slope = all(curve.has_slope for curve in curves)
    return Curve(curves[0].r, mean, mean + from_spread + missing * from_noise, reweighted, has_slope, means)


def grid_of(values: Sequence[float]) -> np.ndarray:
    """Return a fine grid in r that spans, and holds, the values of some runs."""
    return np.union1d(np.linspace(min(values), max(values), _GRID_POINTS), values)


@dataclass(frozen=True)
class Crossing:
    """The point at which the Binder curves of several sizes cross.

    Args:
        sizes: The values of L.
        r: The r of the crossing.
        error: Its standard error.
        reweighted: False if it lies where a straight line joins two runs. The error of that line is not counted.
        chi_squared: That of all sizes' B at this r, about their mean. Two sizes always meet.
        probability: That noise alone sets them as far apart.
        binder: The Binder cumulant there. At a true transition it is universal: 0.61 for Ising order on a square.
        binder_error: Its standard error.
    """

    sizes: tuple[int, ...]
    r: float
    error: float
    reweighted: bool
    chi_squared: float | None = None
    probability: float | None = None
    binder: float | None = None
    binder_error: float | None = None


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
    subject = f"the Binder curves of L = {', '.join(map(str, sizes))}"
    grid = next(iter(curves.values())).r
    stacked = np.array([[curve.mean, *curve.replicas] for curve in curves.values()])
    growth = np.tensordot(np.array(sizes) - np.mean(sizes), stacked, 1)
    shared = np.isfinite(growth[0])
    if shared.sum() < 2:
        raise CannotFitError(f"{subject} share no range of r: add values of r on both sides of the transition")
    found, *replicas = (_sign_change(grid[shared], row[shared]) for row in growth)
    scores = growth[0, shared] / growth[1:, shared].std(axis=0)
    rises_below = (scores[grid[shared] < found] > _CLEAR_SPLIT).any()
    falls_above = (scores[grid[shared] > found] < -_CLEAR_SPLIT).any()
    if not (rises_below and falls_above) or np.isnan(replicas).mean() > _ONE_SIGMA_TAIL:
        cure = "add values of r on both sides of it, or raise run.samples"
        raise CannotFitError(f"{subject} have no clear crossing: {cure}")
    chi_squared, probability = _disagreement(curves, found)
    if probability < _LEAST_PROBABILITY:
        raise CannotFitError(
            f"{subject} have no common crossing: at r = {found:.3f} they "
            f"differ by χ² = {chi_squared:.1f} for {len(sizes) - 2} degrees of freedom"
        )
    low, high = np.nanquantile(replicas, [_ONE_SIGMA_TAIL, 1 - _ONE_SIGMA_TAIL])
    reweighted = all(curve.reweighted[abs(grid - found).argmin()] for curve in curves.values())
    cumulants = stacked.mean(axis=0)[:, shared]
    binder, *others = (np.interp(r, grid[shared], row) for r, row in zip([found, *replicas], cumulants, strict=True))
    binder_error = float(np.ptp(np.nanquantile(others, [_ONE_SIGMA_TAIL, 1 - _ONE_SIGMA_TAIL]))) / 2
    error = float(high - low) / 2
    return Crossing(sizes, found, error, reweighted, chi_squared, probability, float(binder), binder_error)


def is_usable(ensemble: Ensemble) -> bool:
    """Return whether it has enough measurements of the order parameter for a scan over r."""
    return have_errors(ensemble, "chi", "binder", "phi2") and ensemble.observables["chi"].error > 0


def curves_of(ensembles: Sequence[Ensemble]) -> dict[int, Curve]:
    """Return the Binder curve of each size, from runs that differ only in L, r and the seed of their disorder."""
    grid = grid_of([ensemble.model.r for ensemble in ensembles])
    n_components = ensembles[0].model.n_components
    curves = {}
    for size, same_size in by_value(ensembles, "L").items():
        each = [
            binder_curve([run._series() for run in runs], grid, n_components, size + _SEED_STRIDE * index)
            for index, runs in enumerate(by_value(same_size, "disorder.seed").values())
        ]
        curves[size] = each[0] if len(each) == 1 else averaged_curve(each, size)
    return curves


def fit_crossing(sources: Sources) -> Crossing:
    """Return the r at which the Binder curves of all sizes cross, or raise an `SfmError` that says why they do not.

    Args:
        sources: Runs that differ only in L and r. Rectangles must share their aspect ratio. If they differ in
            `model.disorder.seed` too, the curves are averaged over it.
    """
    ensembles = one_series(Ensemble.each(sources), "L", "r", "disorder.seed")
    require(all(map(is_usable, ensembles)), "a crossing needs runs that have measured observables.order_parameter")
    sizes = by_value(ensembles, "L")
    is_scan = len(sizes) > 1 and all(len(by_value(runs, "r")) > 1 for runs in sizes.values())
    require(is_scan, "a crossing needs two values of L or more, each with two values of r or more")
    curves = curves_of(ensembles)
    if not all(curve.has_slope for curve in curves.values()):
        log.warning(NO_SLOPE)
    found = crossing(curves)
    if not found.reweighted:
        log.warning("no run reaches the crossing, so its error is too small: add a run at r = %.3f", found.r)
    return found
