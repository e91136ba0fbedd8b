"""The cost of an effective sample against the volume and against β."""

import numpy as np

from torch_sfm.analysis.figures.plot import Plot
from torch_sfm.benchmark.chains import Bench, Case, Counts, Measured, seconds_per_force

_QUANTITIES = ("tau_int", "forces", "applications", "seconds")
_CHAINS = 2


def _count(bench: Bench, case: Case) -> Counts:
    return bench.count(case.recipe("default", *bench.warmup(60)), bench.effective_samples, _CHAINS, bench.max_samples)


def _costs(bench: Bench, counts: Counts) -> list[Measured]:
    chain, forces = counts.thermalised_chain(), counts.per_effective_sample("forces")
    time = Measured.mean_of([seconds_per_force(chain, bench.timing_seconds) for _ in range(4)][1:])
    return [counts.tau_int, forces, counts.applications_per_effective_sample, forces * time]


def _exponent(x: np.ndarray, values: list[Measured]) -> tuple[Measured, np.ndarray]:
    """Of a weighted power law, and the fitted values."""
    weights = [m.value / m.error for m in values]
    line, covariance = np.polyfit(np.log(x), np.log([m.value for m in values]), 1, w=weights, cov="unscaled")
    return Measured(line[0], np.sqrt(covariance[0, 0])), np.exp(np.polyval(line, np.log(x)))


def _study(bench: Bench, name: str, variable: str, x: np.ndarray, cases: list[Case]) -> None:
    counts = [_count(bench, case) for case in cases]
    costs, plot, exponents = [_costs(bench, c) for c in counts], Plot(len(_QUANTITIES), width=3.3), []
    for quantity, values in zip(_QUANTITIES, map(list, zip(*costs, strict=True)), strict=True):
        exponent, fitted = _exponent(x, values)
        exponents.append(exponent)
        plot.panel(variable, quantity + " per effective sample" * (quantity != "tau_int"), log=True)
        plot.points("_measured", x, [m.value for m in values], [m.error for m in values])
        plot.line(f"exponent {exponent}", x, fitted, style=1)
    plot.finish(name, "").save(bench.folder)
    rows: list[list[object]] = [
        [case, c.summary.observables["chi"].samples, *row] for case, c, row in zip(cases, counts, costs, strict=True)
    ]
    rows.append([f"exponent in {variable}", "", *exponents])
    bench.report(name, f"Per effective sample, from {_CHAINS} chains", ["", "samples", *_QUANTITIES], rows)


def volume(bench: Bench) -> None:
    sizes, beta = ((4, 6, 8), 1) if bench.quick else ((20, 40, 80), 10)
    _study(bench, "volume", "V = L²", np.square(sizes), [Case("v2", size, beta) for size in sizes])


def beta(bench: Bench) -> None:
    size, betas = (4, (1, 2, 4)) if bench.quick else (20, (10, 20, 40, 80))
    _study(bench, "beta", "N = β/Δτ", 10 * np.array(betas), [Case("v2", size, value) for value in betas])
