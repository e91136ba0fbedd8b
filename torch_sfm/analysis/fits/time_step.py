"""Averages at Δτ → 0, from runs that differ only in their time step."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from torch_sfm.analysis.estimates.grouping import file_name, group, shared_observables
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.report.page import Section, Table, with_error
from torch_sfm.analysis.report.summary import Summary

_POOR_FIT = 1e-3  # a χ² as unlikely as this shows that the next order in Δτ matters
_DRAWN = ("chi", "phi2", "density_x")  # the numbers whose extrapolation gets a panel in the figure


@dataclass(frozen=True)
class Extrapolation:
    """The fitted line mean + slope · Δτ^power. `mean` is thus the limit at Δτ → 0, and `error` is its error."""

    mean: float
    error: float
    slope: float
    power: int
    chi_squared: float
    degrees_of_freedom: int


def extrapolate(power: int, steps: np.ndarray, means: np.ndarray, errors: np.ndarray) -> Extrapolation:
    """Fit a line in steps^power, weighted by the errors."""
    # A value with no noise, such as a density at g = 0, has an error of zero. It gets that of rounding instead.
    errors = np.maximum(errors, np.finfo(np.float32).eps * (1 + abs(means)))
    (slope, mean), covariance = np.polyfit(steps**power, means, 1, w=1 / errors, cov="unscaled")
    chi_squared = float((((mean + slope * steps**power - means) / errors) ** 2).sum())
    return Extrapolation(float(mean), math.sqrt(covariance[1, 1]), float(slope), power, chi_squared, len(steps) - 2)


def _columns(runs: list[Summary], name: str) -> np.ndarray:
    """Return three rows, with an entry for each run: the time steps, and a number's means and errors."""
    return np.array([[run.run.model.dtau, run.observables[name].mean, run.observables[name].error] for run in runs]).T


def _figure(label: str, runs: list[Summary], fits: dict[str, Extrapolation]) -> Exhibit:
    names = [name for name in _DRAWN if name in fits] or list(fits)[:1]
    plot = Plot(len(names), width=3.8)
    for name in names:
        fit = fits[name]
        steps, means, errors = _columns(runs, name)
        plot.panel("Δτ" if fit.power == 1 else "Δτ²", name)
        plot.points("runs", steps**fit.power, means, errors)
        ends = np.array([0, steps.max() ** fit.power])
        plot.line("_fit", ends, fit.mean + fit.slope * ends, style=1)
        plot.points("Δτ → 0", 0, fit.mean, fit.error, style=1)
    return plot.finish(f"time_step_{file_name(label)}", f"The limit of a small time step, at {label}.")


def add_time_step_limits(section: Section, summaries: list[Summary]) -> dict[str, dict[str, Extrapolation]]:
    """Extrapolate every number of each model that has two time steps or more, and add that to the report."""
    limits = {}
    for label, runs in group(summaries, "dtau").items():
        steps = sorted({run.run.model.dtau for run in runs})
        names = shared_observables(runs)
        if len(steps) < 2 or not names:
            continue
        power = runs[0].run.model.slices.error_order
        fits = {name: extrapolate(power, *_columns(runs, name)) for name in names}
        limits[label] = fits
        rows = [
            [name, with_error(fit.mean, fit.error), f"{fit.chi_squared:.1f} / {fit.degrees_of_freedom}"]
            for name, fit in fits.items()
        ]
        title = f"Δτ → 0 at {label}: a line in {'Δτ' if power == 1 else 'Δτ²'} through {', '.join(map(str, steps))}"
        section.tables.append(Table(title, ["", "limit", "χ² / degrees of freedom"], rows))
        section.exhibits.append(_figure(label, runs, fits))
        if len(steps) == 2:
            section.notes.append(f"{label}: two time steps cannot show whether the line holds; add a third")
        elif poor := [name for name, fit in fits.items() if chi2.sf(fit.chi_squared, len(runs) - 2) < _POOR_FIT]:
            section.warnings.append(
                f"{label}: {', '.join(poor)} do not follow a line in Δτ^{power}, so their limits are off by more "
                "than their errors. Leave out the largest model.dtau, and add a smaller one"
            )
    return limits
