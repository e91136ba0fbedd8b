"""Figures of the exponents of several models."""

from collections.abc import Sequence

import numpy as np

from torch_sfm.analysis.exponents import SYMBOLS, Exponent, ExponentName, PowerLaw, small_v_theory
from torch_sfm.analysis.figures.boson import AXIS_LABELS, draw_cut, draw_fit, exponent_label
from torch_sfm.analysis.figures.plot import Exhibit, Plot

SCALING_EXPONENTS: tuple[ExponentName, ...] = ("delta", "z_delta")


def scaling(fits: dict[str, dict[str, PowerLaw]]) -> Exhibit:
    fitted = [name for name in SCALING_EXPONENTS if any(name in family for family in fits.values())]
    plot = Plot(len(fitted), width=5.0)
    for name in fitted:
        plot.panel(*AXIS_LABELS[name], log=True)
        for index, (label, family) in enumerate(fits.items()):
            if fit := family.get(name):
                factor = 2**index  # it moves the curves apart
                legend = f"{label}, {plot.sizes(fit.chi.model)}: {exponent_label(fit)}"
                draw_cut(plot, fit.chi, name, f"{legend} (×{factor})" if index else legend, index, factor)
                draw_fit(plot, fit, f"_fit, {label}", index, factor)
                plot.shade_window(fit.x[fit.chosen])
    caption = "χ⁻¹ on the largest lattices, shifted apart, with fits (solid) and one loop (dotted)."
    return plot.finish("all_scaling", caption)


def exponents_against_v(v: Sequence[float], exponents: Sequence[dict[str, Exponent]], n_flavors: int) -> Exhibit:
    plot = Plot(2)
    grid = np.geomspace(min(v) / 3, min(max(v) * 1.5, 0.5), 50)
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
