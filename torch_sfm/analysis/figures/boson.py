"""Figures of one run's χ⁻¹ − χ⁻¹(0,0), each with the one-loop curve beside it."""

import numpy as np
from scipy.ndimage import gaussian_filter

from torch_sfm.analysis.estimates.inverse_chi import InverseChi
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.fits.exponents import SYMBOLS, ExponentName, PowerLaw
from torch_sfm.analysis.fits.symmetry import RADII, REGIONS, FormFit, forms, region
from torch_sfm.statistics.notation import with_error

AXIS_LABELS = {
    "delta": (r"$\omega$", r"$\chi^{-1}(\omega,0) - \chi^{-1}(0,0)$"),
    "z_delta": ("$q$ along the diagonal", r"$\chi^{-1}(0,q) - \chi^{-1}(0,0)$"),
}
_STATIC = r"$\chi^{-1}(0,\mathbf{q}) - \chi^{-1}(0,0)$"
_LARGEST_OMEGA = 8


def draw_cut(plot: Plot, chi: InverseChi, name: ExponentName, label: str, style: int = 0, factor: float = 1) -> None:
    x, cut = (chi.omega, "dynamic") if name == "delta" else (np.sqrt(2) * chi.q, "diagonal")
    shown = slice(1, max(np.count_nonzero(x < _LARGEST_OMEGA), 4))
    mean, error = chi.estimate(lambda cuts: factor * getattr(cuts, cut)[shown])
    plot.points(label, x[shown], mean, error, style)
    one_loop = factor * getattr(chi.one_loop, cut)[shown]
    plot.line("one loop" if style == 0 else f"_one loop, {label}", x[shown], one_loop, style=style, linestyle=":")


def exponent_label(fit: PowerLaw) -> str:
    return f"{SYMBOLS[fit.name]} = {with_error(fit.exponent.mean, fit.exponent.error)}"


def draw_fit(plot: Plot, fit: PowerLaw, label: str, style: int, factor: float = 1) -> None:
    x = fit.x[fit.chosen]
    y = factor * fit.y[fit.chosen]
    line = np.exp(np.polyval(np.polyfit(np.log(x), np.log(y), 1), np.log(x)))
    plot.line(label, x, line, style=style, linestyle="-", zorder=5)


def scaling(chi: InverseChi, fits: dict[str, PowerLaw]) -> Exhibit:
    plot = Plot(2)
    for name in ("delta", "z_delta"):
        plot.panel(*AXIS_LABELS[name], plot.sizes(chi.model), log=True)
        draw_cut(plot, chi, name, "HMC")
        if fit := fits.get(name):
            draw_fit(plot, fit, exponent_label(fit), 2)
            plot.shade_window(fit.x[fit.chosen])
    return plot.finish(
        "scaling", f"χ⁻¹ against frequency and momentum ({chi.estimator} estimator). Fit windows are shaded."
    )


def windows(fits: dict[str, PowerLaw]) -> Exhibit:
    plot = Plot(len(fits))
    for name, fit in fits.items():
        plot.panel(
            f"the moved end of the window, in {'ω' if name == 'delta' else 'q'}",
            SYMBOLS[name],
            plot.sizes(fit.chi.model),
        )
        first, last, mean, error = np.array(fit.nearby_windows()).T
        start, end = fit.x[fit.chosen][[0, -1]]
        plot.points("start moved", first[last == end], mean[last == end], error[last == end], 1)
        plot.points("end moved", last[first == start], mean[first == start], error[first == start], 2)
        span = [first.min(), last.max()]
        plot.line(f"the chosen window: {exponent_label(fit)}", span, [fit.exponent.mean] * 2, fit.exponent.error)
    return plot.finish("windows", "How each exponent moves with either end of its window.")


def whole_zone(q: np.ndarray, quarter: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    index = abs(np.arange(1 - len(q), len(q)))
    return np.concatenate([-q[:0:-1], q]), quarter[np.ix_(index, index)]


def static_map(chi: InverseChi) -> Exhibit:
    plot = Plot(3, width=4.3)
    angle = np.linspace(0, 2 * np.pi, 121)
    mean, error = chi.estimate(lambda cuts: cuts.static)
    reach = min(max(1.7, 2 * chi.q[1]), np.pi)
    panels = [(f"HMC, {plot.sizes(chi.model)}", mean, error, np.pi), ("HMC, near q = 0", mean, error, reach)]
    for title, quarter, errors, limit in (*panels, ("one loop", chi.one_loop.static, np.nan * error, reach)):
        plot.panel("$q_x$ (lattice axis)", "$q_y$ (lattice axis)", title)
        q, values = whole_zone(chi.q, quarter)
        near = chi.q <= limit + chi.q[1] / 2
        mesh = plot.map(
            title, q, values, whole_zone(chi.q, errors)[1], vmax=quarter[np.ix_(near, near)].max(), cmap="viridis"
        )
        plot.figure.colorbar(mesh, label=_STATIC, shrink=0.85)
        smooth = gaussian_filter(values, min(len(q) / 100, 1), mode="reflect")
        radii = (*RADII, 2.6) if limit == np.pi else RADII
        levels = np.unique(np.interp(radii, q, smooth[:, len(chi.q) - 1]))  # each meets its circle on the axes
        if np.isfinite(smooth).all():
            plot.axes.contour(q, q, smooth.T, levels, colors="white", linestyles="dashed", linewidths=1.1)
        for radius in RADII:
            plot.axes.plot(radius * np.cos(angle), radius * np.sin(angle), color="#ff7f50", linewidth=0.9)
        plot.axes.set(xlim=(-limit, limit), ylim=(-limit, limit))
    caption = "χ⁻¹ over momentum at ω = 0, with smoothed contours (dashed) and circles of radius 0.63 and 1.33."
    return plot.finish("map", caption + " The paper's axes are the diagonals here.")


def symmetry(z_delta: PowerLaw, fits: list[FormFit]) -> Exhibit:
    chi = z_delta.chi
    power = z_delta.exponent.mean
    plot = Plot(2)
    shown = region(chi.q, power, max(REGIONS))
    mean, error = chi.estimate(lambda cuts: cuts.static[shown])
    labels = {"C4": r"$|q_a|^{z\Delta} + |q_b|^{z\Delta}$", "O(2)": r"$|\mathbf{q}|^{z\Delta}$"}
    for form, x in forms(chi.q, power).items():
        plot.panel(labels[form], _STATIC, f"{form} form, {exponent_label(z_delta)}, {plot.sizes(chi.model)}")
        plot.points("HMC", x[shown], mean, error, markersize=2.5)
        plot.points(
            "one loop", x[shown], chi.one_loop.static[shown], style=1, markersize=3, color="0.6", fillstyle="none"
        )
        for index, fit in enumerate(fit for fit in fits if fit.form == form):
            ends = np.array([0, x[region(chi.q, power, fit.limit)].max()])
            label = f"up to {fit.limit}: R² = {fit.r_squared:.4f}"
            plot.line(label, ends, np.polyval(fit.line, ends), style=index + 1, zorder=5)
    return plot.finish("symmetry", "The C4 form against the O(2) form; a and b are the lattice's diagonals.")
