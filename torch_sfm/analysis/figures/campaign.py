"""Figures of several runs together: their exponents and their twists."""

from collections.abc import Sequence
from dataclasses import astuple
from typing import NamedTuple

import numpy as np

from torch_sfm.analysis.estimates.grouping import file_name
from torch_sfm.analysis.figures.boson import draw_cut, draw_fit, exponent_label, open_cut_panel
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.fits.exponents import FITTED, SYMBOLS, Exponent, PowerLaw, small_v_theory

_HERTZ_MILLIS = {"z": 2, "eta": -1}  # from Δ = 1 and zΔ = 2
_FREE_BOSON = {"z": 1, "eta": -0.5}  # from Δ = 2 and zΔ = 2
_BESIDE = 1.1  # a factor on v, so that the paper's error bars do not cover ours


def scaling(fits: dict[str, dict[str, PowerLaw]], title: str = "") -> Exhibit:
    fitted = [name for name in FITTED if any(name in family for family in fits.values())]
    plot = Plot(len(fitted), width=5.0)
    for name in fitted:
        open_cut_panel(plot, name, [family[name].model for family in fits.values() if name in family], title)
        for index, (label, family) in enumerate(fits.items()):
            if fit := family.get(name):
                factor = 2**index  # it moves the curves apart
                legend = f"{label}, {plot.sizes(fit.chi.model)}: {exponent_label(fit)}"
                draw_cut(plot, fit.chi, fit, f"{legend} (×{factor})" if index else legend, index, factor)
                draw_fit(plot, fit, f"_fit, {label}", index, factor)
                plot.shade_window(fit.x[fit.chosen])
    caption = "χ⁻¹ on the largest lattices, shifted apart, with fits (solid) and one loop (dotted)."
    return plot.finish("all_scaling", caption)


class NestingPoint(NamedTuple):
    """One model in a figure against the nesting.

    Attributes:
        v: Its nesting.
        exponents: Our exponents by name, among them `z` and `eta`.
        paper: The paper's value and error, of those exponents that it has for this model.
    """

    v: float
    exponents: dict[str, Exponent]
    paper: dict[str, tuple[float, float]]


def exponents_against_v(points: Sequence[NestingPoint], n_flavors: int, title: str = "") -> Exhibit:
    plot = Plot(2)
    v = [point.v for point in points]
    grid = np.geomspace(min(v) / 3, min(max(v) * 1.5, 0.5), 50)
    for name, theory in zip(("z", "eta"), small_v_theory(grid, n_flavors), strict=True):
        plot.panel("nesting $v$", SYMBOLS[name], title)
        plot.axes.set_xscale("log")
        mean, error, point_error, loop = np.array([astuple(point.exponents[name]) for point in points]).T
        plot.points("error from the fitted points", v, mean, point_error, color="0.6", fmt="none", capsize=4)
        plot.points("HMC", v, mean, error)
        plot.points("one loop", v, loop, style=3, fillstyle="none")
        if published := [(point.v, *point.paper[name]) for point in points if name in point.paper]:
            x, value, value_error = np.array(published).T
            plot.points("the paper (moved right)", _BESIDE * x, value, value_error, style=4)
        plot.line("Hertz-Millis", grid[[0, -1]], [_HERTZ_MILLIS[name]] * 2, style=1)
        plot.line("small-v theory", grid, theory, style=2)
        plot.line("free boson", grid[[0, -1]], [_FREE_BOSON[name]] * 2, color="0.5", linestyle=":")
    return plot.finish(f"exponents_{n_flavors}_flavors", "The critical exponents against the nesting.")


def twists(label: str, occupation: dict[str, np.ndarray]) -> Exhibit:
    plot = Plot(2)
    for band, mean, error in zip("xy", occupation["mean"], occupation["error"], strict=True):
        plot.panel("$k_x$", "$k_y$", f"band {band}")
        mesh = plot.map(band, occupation["kx"], mean, error, y_axis=occupation["ky"], vmin=0, vmax=2, cmap="viridis")
        plot.figure.colorbar(mesh, label=r"$n(\mathbf{k})$", shrink=0.85)
    caption = f"The occupation from all twists at {label}. No twist reaches the white points."
    return plot.finish(f"twists_{file_name(label)}", caption)
