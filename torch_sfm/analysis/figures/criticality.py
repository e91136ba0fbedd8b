"""Figures of scans over r."""

import numpy as np

from torch_sfm.analysis.estimates.ensemble import EachAlike, Ensemble, column
from torch_sfm.analysis.estimates.grouping import by_value
from torch_sfm.analysis.estimates.one_loop import one_loop
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.fits.binder import Crossing, Curve, Search
from torch_sfm.analysis.fits.collapse import Collapse
from torch_sfm.analysis.fits.phase_boundary import PhaseBoundary, boundary
from torch_sfm.statistics.autocorrelation import with_error


def binder(
    name: str, title: str, runs: dict[int, list[Ensemble]], curves: dict[int, Curve], found: Crossing | None
) -> Exhibit:
    plot = Plot(width=5.5)
    plot.panel("$r$", "Binder cumulant $B$", title)
    for index, (size, curve) in enumerate(curves.items()):
        name_of_line = f"_reweighted, L = {size}"
        if len(curve.realisations):
            plot.faint(curve.r, curve.realisations, index)
            name_of_line = f"L = {size}, average"
        else:
            plot.points(f"L = {size}", [run.model.r for run in runs[size]], *column(runs[size], "binder"), index)
        mean, error = (np.where(curve.reweighted, values, np.nan) for values in (curve.mean, curve.error))
        plot.line(name_of_line, curve.r, mean, error, index, linestyle="-")
        if found and not found.reweighted:  # the crossing rests on these straight lines
            plot.line(f"_joined, L = {size}", curve.r, curve.mean, style=index, linestyle=":", linewidth=0.7)
    if found:
        label = f"$r_c$ = {with_error(found.r, found.error)}"
        plot.axes.axvspan(found.r - found.error, found.r + found.error, color="0.85", zorder=0, label=label)
    return plot.finish(name, f"Binder curves at {title}: from all runs of a size together, at each r that they reach.")


def phase_diagram(
    searches: dict[str, dict[float, Search]],
    crossings: dict[str, dict[float, Crossing]],
    fits: dict[str, PhaseBoundary],
) -> Exhibit:
    plot = Plot(width=5.5)
    plot.panel("$T$", "$r_c(T)$; order lies below")
    for index, (label, searched) in enumerate(searches.items()):
        found = crossings.get(label, {})
        sizes = ", ".join(map(str, sorted({size for search in searched.values() for size in search.sizes})))
        if found:
            values = [crossing.r for crossing in found.values()]
            errors = [crossing.error for crossing in found.values()]
            plot.points(f"{label}; L = {sizes}", list(found), values, errors, index)
        if unclear := [temperature for temperature in searched if temperature not in found]:
            low, high = np.array([searched[temperature].r_range for temperature in unclear]).T
            name = f"no clear crossing in this range: {label}"
            plot.points(name, unclear, (low + high) / 2, (high - low) / 2, index, fmt="none", capsize=5, alpha=0.4)
        loops = [search.one_loop for search in searched.values()]
        plot.points(f"one loop: {label}", list(searched), loops, style=index, fmt="x", alpha=0.6)
        if fit := fits.get(label):
            grid = np.linspace(0, 1.05 * max(found), 100)
            text = f"$r_c - aT^b$, $r_c$ = {with_error(fit.parameters[0], fit.errors[0])}"
            text += f", b = {with_error(fit.parameters[2], fit.errors[2])}"
            plot.line(text, grid, boundary(grid, *fit.parameters), style=index)
    plot.axes.set_xlim(left=0)
    return plot.finish("phase_diagram", "The phase boundary, from the crossings of the Binder curves.")


def inverse_chi_against_r(name: str, title: str, sizes: dict[int, list[Ensemble]]) -> Exhibit:
    plot = Plot(width=5.5)
    plot.panel("$r$", r"$\chi^{-1}(0,0)$", title)
    for index, (size, runs) in enumerate(sizes.items()):
        if runs[0].specification.is_averaged:
            for realisation in by_value(runs, "disorder.seed").values():
                plot.faint([run.model.r for run in realisation], [1 / column(realisation, "chi")[0]], index)
            runs = [EachAlike(same_r) for same_r in by_value(runs, "r").values()]
        r = np.array([run.model.r for run in runs])
        chi, error = column(runs, "chi")
        model = runs[0].model
        plot.points(f"L = {size}", r, 1 / chi, error / chi**2, index)
        start = one_loop(model).uniform_r
        if start < r.max():
            ends = np.array([max(start, r.min()), r.max()])
            plot.line(f"one loop, L = {size}", ends, (ends - start) / model.n_components, style=index, linestyle=":")
    plot.axes.set_ylim(bottom=0)
    return plot.finish(name, f"χ⁻¹(0,0) against r at {title}.")


def collapse(name: str, title: str, sizes: dict[int, list[Ensemble]], found: Collapse) -> Exhibit:
    plot = Plot(2)
    panels = {
        "binder": ("Binder cumulant $B$", f"ν = {with_error(found.nu, found.nu_error)}"),
        "chi": (r"$\chi(0,0) / L^{\gamma/\nu}$", f"γ/ν = {with_error(found.gamma_over_nu, found.gamma_over_nu_error)}"),
    }
    for quantity, (symbol, exponent) in panels.items():
        plot.panel(r"$(r - r_c)\, L^{1/\nu}$", symbol, exponent)
        for index, (size, runs) in enumerate(sizes.items()):
            scale = size**-found.gamma_over_nu if quantity == "chi" else 1
            mean, error = column(runs, quantity)
            x = found.scaled(size, np.array([run.model.r for run in runs]))
            plot.points(f"L = {size}", x, scale * mean, scale * error, index)
    quality = f"χ² = {found.chi_squared:.1f} for {found.degrees_of_freedom} degrees of freedom"
    return plot.finish(name, f"The finite-size collapse at {title}, with {quality}.")
