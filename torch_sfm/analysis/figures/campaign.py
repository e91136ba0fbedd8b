"""Figures across runs."""

from collections.abc import Sequence

import numpy as np

from torch_sfm.analysis.binder import Crossing, Curve
from torch_sfm.analysis.exponents import SYMBOLS, Exponent, PowerLaw, small_v_theory
from torch_sfm.analysis.figures.boson import AXIS_LABELS, draw_cut, draw_fit
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.phase_boundary import PhaseBoundary, boundary
from torch_sfm.analysis.rpa import one_loop
from torch_sfm.analysis.summary import Summary

Groups = dict[str, list[Summary]]  # runs, by a label of what they share


def _column(runs: Sequence[Summary], name: str) -> tuple[np.ndarray, np.ndarray]:
    mean, error = np.array([(run.observables[name].mean, run.observables[name].error) for run in runs]).T
    return mean, error


def scaling(fits: dict[str, dict[str, PowerLaw]]) -> Exhibit:
    plot = Plot(2)
    for name in ("delta", "z_delta"):
        plot.panel(*AXIS_LABELS[name], log=True)
        for index, (label, family) in enumerate(fits.items()):
            if fit := family.get(name):
                draw_cut(plot, fit.chi, name, f"{label} (×{2**index})" if index else label, index, 2.0**index)
                draw_fit(plot, fit, f"_fit, {label}", index, 2.0**index)
    return plot.finish(
        "all_scaling", "χ⁻¹ on the largest lattices, shifted apart, with fits (solid) and one loop (dotted)."
    )


def exponents_against_v(v: Sequence[float], exponents: Sequence[dict[str, Exponent]], n_flavors: int) -> Exhibit:
    plot, grid = Plot(2), np.geomspace(min(v) / 3, min(max(v) * 1.5, 0.5), 50)
    for name, theory, hertz_millis in zip(("z", "eta"), small_v_theory(grid, n_flavors), (2, -1), strict=True):
        plot.panel("nesting $v$", SYMBOLS[name])
        plot.axes.set_xscale("log")
        mean, error, point_error, loop = np.array([list(vars(each[name]).values()) for each in exponents]).T
        plot.points("error from the fitted points", v, mean, point_error, color="0.6", fmt="none", capsize=4)
        plot.points("HMC", v, mean, error)
        plot.points("one loop", v, loop, style=3, fillstyle="none")
        plot.line("Hertz-Millis", grid[[0, -1]], [hertz_millis] * 2, style=1)
        plot.line("small-v theory", grid, theory, style=2)
    return plot.finish(f"exponents_{n_flavors}_flavors", "The critical exponents against the nesting.")


def binder(
    name: str, title: str, runs: dict[int, list[Summary]], curves: dict[int, Curve], found: Crossing | None
) -> Exhibit:
    plot = Plot()
    plot.panel("$r$", "Binder cumulant $B$", title)
    for index, (size, curve) in enumerate(curves.items()):
        plot.points(f"L = {size}", [run.run.model.r for run in runs[size]], *_column(runs[size], "binder"), index)
        mean, error = (np.where(curve.reweighted, values, np.nan) for values in (curve.mean, curve.error))
        plot.line(f"_reweighted, L = {size}", curve.r, mean, error, index, linestyle="-")
        plot.line(f"_joined, L = {size}", curve.r, curve.mean, style=index, linestyle=":", linewidth=0.7)
    if found:
        label = f"$r_c$ = {found.r:.3f} ± {found.error:.3f}"
        plot.axes.axvspan(found.r - found.error, found.r + found.error, color="0.85", zorder=0, label=label)
    return plot.finish(name, f"Binder curves at {title}: reweighted in r where the runs overlap (solid), else joined.")


def phase_diagram(crossings: dict[str, dict[float, Crossing]], fits: dict[str, PhaseBoundary]) -> Exhibit:
    plot = Plot()
    plot.panel("$T$", "$r_c(T)$; order lies below")
    for index, (label, found) in enumerate(crossings.items()):
        plot.points(label, list(found), [c.r for c in found.values()], [c.error for c in found.values()], index)
        if fit := fits.get(label):
            grid = np.linspace(0, 1.05 * max(found), 100)
            text = f"$r_c - aT^b$, $r_c$ = {fit.parameters[0]:.3f} ± {fit.errors[0]:.3f}"
            plot.line(text, grid, boundary(grid, *fit.parameters), style=index)
    plot.axes.set_xlim(left=0)
    return plot.finish("phase_diagram", "The phase boundary, from the crossings of the Binder curves.")


def inverse_chi_against_r(name: str, title: str, sizes: dict[int, list[Summary]]) -> Exhibit:
    plot = Plot()
    plot.panel("$r$", r"$\chi^{-1}(0,0)$", title)
    for index, (size, runs) in enumerate(sizes.items()):
        r, (chi, error), model = np.array([run.run.model.r for run in runs]), _column(runs, "chi"), runs[0].run.model
        plot.points(f"L = {size}", r, 1 / chi, error / chi**2, index)
        start = one_loop(model).critical_r
        if start < r.max():
            ends = np.array([max(start, r.min()), r.max()])
            plot.line(f"one loop, L = {size}", ends, (ends - start) / model.n_components, style=index, linestyle=":")
    plot.axes.margins(y=0.25)  # room for the legend
    plot.axes.set_ylim(bottom=0)
    return plot.finish(name, f"χ⁻¹(0,0) against r at {title}.")


def superfluid_against_temperature(groups: Groups) -> Exhibit:
    plot = Plot()
    plot.panel("$T$", r"$\rho_s$")
    hottest = max(1 / run.run.model.beta for runs in groups.values() for run in runs)
    for index, (label, runs) in enumerate(groups.items()):
        temperatures = np.array([1 / run.run.model.beta for run in runs])
        plot.points(label, temperatures, *_column(runs, "superfluid_density"), index)
        paper = "the paper's form" if index == 0 else f"_the paper's form, {label}"
        plot.points(paper, temperatures, *_column(runs, "superfluid_density_paper"), index, fillstyle="none", alpha=0.6)
        free = [run.baselines["superfluid_density"] for run in runs]
        name = "free fermions" if index == 0 else f"_free fermions, {label}"
        plot.points(name, temperatures, free, style=index, fmt="x", markersize=7)
    plot.line("2T/π", [0, 1.1 * hottest], [0, 2.2 * hottest / np.pi], style=1)
    plot.axes.margins(y=0.25)  # room for the legend
    plot.axes.set_xlim(left=0)
    caption = (
        "The superfluid density. Free fermions have none as L → ∞, so their value shows the finite-size effect. "
        "Only a density that stays above 2T/π as L grows means superconductivity."
    )
    return plot.finish("superfluid_density", caption)
