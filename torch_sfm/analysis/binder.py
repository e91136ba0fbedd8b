"""Binder curves against r, reweighted between runs, and where those of different sizes cross."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from torch_sfm.analysis.summary import Summary, binder_cumulant, block_length
from torch_sfm.errors import CannotFitError
from torch_sfm.statistics import Blocks

_GRID_POINTS = 201
_RESAMPLINGS = 400
_LEAST_OVERLAP = 0.2  # the share of a run's samples that must still count after reweighting
_CLEAR_SPLIT = 2.5  # errors by which B must rise with L somewhere below a crossing, and fall somewhere above it
_LEAST_PROBABILITY = 0.003  # three standard errors


@dataclass(frozen=True)
class Series:
    """What reweighting needs from one run: for each chain, χ(0,0) and ∂S/∂r sample by sample."""

    r: float
    chi: list[np.ndarray]
    slope: list[np.ndarray]
    tau_int: float
    block_length: float | None = None  # None chooses it from tau_int

    @classmethod
    def of(cls, summary: Summary) -> "Series":
        run, model = summary.run, summary.run.model
        slope = [model.beta * model.L**2 / 2 * phi2 for phi2 in run.series("phi2")]
        return cls(model.r, run.series("chi"), slope, summary.observables["chi"].tau_int, summary.block_length)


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


def _reweight(series: Series, grid: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """⟨χ⟩ and ⟨χ²⟩ of shape (2, 1 + resamplings, grid), and how much the run counts at each r."""
    count = sum(map(len, series.chi))
    length = series.block_length or block_length(series.tau_int, count)
    sums, worth = [], np.zeros(len(grid))
    for index, r in enumerate(grid):
        exponents = [(series.r - r) * slope for slope in series.slope]
        weights = [np.exp(exponent - max(map(np.max, exponents))) for exponent in exponents]
        moments = [np.stack([w, w * chi, w * chi**2], axis=1) for w, chi in zip(weights, series.chi, strict=True)]
        sums.append(Blocks.from_series(moments, length).sums)
        overlap = sum(w.sum() for w in weights) ** 2 / sum(w @ w for w in weights) / count
        worth[index] = max(overlap - _LEAST_OVERLAP, 0) * count / series.tau_int
    n_blocks = len(sums[0])
    draws = np.vstack([np.ones(n_blocks), rng.multinomial(n_blocks, np.full(n_blocks, 1 / n_blocks), _RESAMPLINGS)])
    norm, *totals = np.einsum("db,gbm->mdg", draws, sums)
    return np.array(totals) / np.maximum(norm, 1e-300), worth


def binder_curve(runs: Sequence[Series], grid: np.ndarray, n_components: int, seed: int = 0) -> Curve:
    """For runs that differ only in r, each of which is in `grid`."""
    rng, moments, total = np.random.default_rng(seed), 0.0, np.zeros(len(grid))
    for series in runs:
        reweighted, worth = _reweight(series, grid, rng)
        moments, total = moments + worth * reweighted, total + worth
    covered = total > 0
    second, fourth = np.asarray(moments)[..., covered] / total[covered]
    cumulants = binder_cumulant(second, fourth, n_components)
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
    """Of all changes from + to −, the one with most + before it: noise makes others where the curves merge."""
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
    sizes, grid = tuple(curves), next(iter(curves.values())).r
    stacked = np.array([[curve.mean, *curve.replicas] for curve in curves.values()])
    growth = np.tensordot(np.array(sizes) - np.mean(sizes), stacked, 1)
    shared = np.isfinite(growth[0])
    found, *replicas = (_sign_change(grid[shared], row[shared]) for row in growth)
    scores = growth[0, shared] / growth[1:, shared].std(axis=0)
    is_split = (scores[grid[shared] < found] > _CLEAR_SPLIT).any() and (
        scores[grid[shared] > found] < -_CLEAR_SPLIT
    ).any()
    if not is_split or np.isnan(replicas).mean() > 0.16:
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
    low, high = np.nanquantile(replicas, [0.1587, 0.8413])
    reweighted = all(curve.reweighted[abs(grid - found).argmin()] for curve in curves.values())
    return Crossing(sizes, found, float(high - low) / 2, reweighted, chi_squared, probability)
