"""The cost of an effective sample against the volume and against β."""

import numpy as np

from torch_sfm.analysis.figures.plot import Plot
from torch_sfm.benchmark.chains import Bench, Case, Counts
from torch_sfm.benchmark.timing import Measured

_QUANTITIES = ("tau_int", "forces", "applications", "seconds")
_CHAINS = 2
# Each iteration of a solve applies the operator E once, and so do the traces at a trajectory's two ends together. A
# force's gradient costs this many applications: one and a half for each of its two terms, and one for Tr E.
_APPLICATIONS_PER_GRADIENT = 4


def _costs(bench: Bench, counts: Counts) -> list[Measured]:
    """Return the values of _QUANTITIES for one run."""
    applications = counts.summary.sampler["iterations"] + 1 + _APPLICATIONS_PER_GRADIENT * counts.forces
    (time,) = bench.time_trajectories([counts])
    return [counts.tau_int * per_trajectory for per_trajectory in (1, counts.forces, applications, time)]


def power_of(x: np.ndarray, values: list[Measured]) -> tuple[Measured, np.ndarray]:
    """Fit a power of x to the values, weighted by their errors. Return the exponent, and the fitted values."""
    logarithms = np.log([cost.value for cost in values])
    weights = [cost.value / cost.error for cost in values]  # the inverse errors of the logarithms
    line, covariance = np.polyfit(np.log(x), logarithms, 1, w=weights, cov="unscaled")
    return Measured(line[0], np.sqrt(covariance[0, 0])), np.exp(np.polyval(line, np.log(x)))


def _study(bench: Bench, name: str, variable: str, x: np.ndarray, cases: list[Case]) -> None:
    """Run the cases, in which `variable` has the values `x`, and report how each cost grows with it."""
    recipes = [case.recipe("default", bench.warmup(60)) for case in cases]
    counts = [bench.count(recipe, bench.effective_samples, _CHAINS, bench.max_samples) for recipe in recipes]
    costs = [_costs(bench, count) for count in counts]
    plot = Plot(len(_QUANTITIES), width=3.3)
    exponents = []
    for column, quantity in enumerate(_QUANTITIES):
        values = [row[column] for row in costs]
        exponent, fitted = power_of(x, values)
        exponents.append(exponent)
        plot.panel(variable, quantity if quantity == "tau_int" else f"{quantity} per effective sample", log=True)
        plot.points("_measured", x, [cost.value for cost in values], [cost.error for cost in values])
        plot.line(f"exponent {exponent}", x, fitted, style=1)
    plot.finish(name, "").save(bench.folder)
    rows = [[case, run.summary.run.samples, *row] for case, run, row in zip(cases, counts, costs, strict=True)]
    rows.append([f"exponent in {variable}", "", *exponents])
    bench.report(name, f"Per effective sample, from {_CHAINS} chains", ["", "samples", *_QUANTITIES], rows)


def volume(bench: Bench) -> None:
    """Measure how the cost grows with the lattice's area, at fixed β."""
    sizes = (4, 6, 8) if bench.quick else (20, 40, 80)
    beta = 1 if bench.quick else 10
    _study(bench, "volume", "V = L²", np.square(sizes), [Case("v2", size, beta) for size in sizes])


def beta(bench: Bench) -> None:
    """Measure how the cost grows with β, at fixed L."""
    size = 4 if bench.quick else 20
    betas = (1, 2, 4) if bench.quick else (10, 20, 40, 80)
    slices = 10 * np.array(betas)  # at the default Δτ = 0.1
    _study(bench, "beta", "N = β/Δτ", slices, [Case("v2", size, value) for value in betas])
