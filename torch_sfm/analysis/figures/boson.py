"""Figures of one run's χ⁻¹ − χ⁻¹(0,0), each with the one-loop curve beside it."""

from collections.abc import Iterable

import numpy as np
from scipy.ndimage import gaussian_filter

from torch_sfm.analysis.estimates.inverse_chi import DIAGONAL, InverseChi
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.fits.exponents import FITTED, SYMBOLS, ExponentName, PowerLaw, Ray, cut_direction
from torch_sfm.analysis.fits.symmetry import RADII, REGIONS, FormFit, forms, region
from torch_sfm.model import SpinFermionModel
from torch_sfm.statistics.autocorrelation import with_error

_DIRECTIONS = {DIAGONAL: "the diagonal", (1, 0): "$x$", (0, 1): "$y$"}
_STATIC = r"$\chi^{-1}(0,\mathbf{q}) - \chi^{-1}(0,0)$"
_LARGEST_OMEGA = 8


def open_cut_panel(plot: Plot, name: ExponentName, models: Iterable[SpinFermionModel], title: str = "") -> None:
    """Open a panel for the cuts from which these models get an exponent."""
    if name == "delta":
        plot.panel(r"$\omega$", r"$\chi^{-1}(\omega,0) - \chi^{-1}(0,0)$", title, log=True)
    else:
        along = " or ".join(dict.fromkeys(_DIRECTIONS[cut_direction(model)] for model in models))
        plot.panel(f"$q$ along {along}", r"$\chi^{-1}(0,q) - \chi^{-1}(0,0)$", title, log=True)


def draw_cut(plot: Plot, chi: InverseChi, ray: Ray, label: str, style: int = 0, factor: float = 1) -> None:
    x = ray.x
    shown = slice(1, max(np.count_nonzero(x < _LARGEST_OMEGA), 4))
    mean, error = chi.estimate(lambda cuts: factor * ray.cut(cuts)[shown])
    plot.faint(x[shown], [factor * ray.cut(each.mean)[shown] for each in chi.realisations], style)
    plot.points(label, x[shown], mean, error, style)
    one_loop = factor * ray.cut(chi.one_loop)[shown]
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
    for name in FITTED:
        open_cut_panel(plot, name, [chi.model], plot.sizes(chi.model))
        ray = Ray(chi.model, name)
        draw_cut(plot, chi, ray, "average" if chi.realisations else "HMC")
        if name == "z_delta" and ray.direction != DIAGONAL and not chi.summary.symmetries.swap:
            other = ray.direction[1], ray.direction[0]
            draw_cut(plot, chi, Ray(chi.model, name, other), f"HMC, along {_DIRECTIONS[other]} instead", style=1)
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


def _whole_zone(quarter: np.ndarray) -> np.ndarray:
    return quarter[np.ix_(*(abs(np.arange(1 - size, size)) for size in quarter.shape))]


def static_map(chi: InverseChi) -> Exhibit:
    plot = Plot(3, width=4.3)
    has_mirrors = chi.summary.symmetries.mirrors  # else only one quarter of the zone is known
    angle = np.linspace(0, 2 * np.pi, 121)
    mean, error = chi.estimate(lambda cuts: cuts.static)
    reach = min(max(1.7, 2 * chi.qx[1], 2 * chi.qy[1]), np.pi)
    qx, qy = (np.concatenate([-q[:0:-1], q]) for q in (chi.qx, chi.qy))
    shown_x, shown_y = (has_mirrors | (q >= 0) for q in (qx, qy))
    shown = np.ix_(shown_x, shown_y)
    panels = [(f"HMC, {plot.sizes(chi.model)}", mean, error, np.pi), ("HMC, near q = 0", mean, error, reach)]
    for title, quarter, errors, limit in (*panels, ("one loop", chi.one_loop.static, np.nan * error, reach)):
        plot.panel("$q_x$ (lattice axis)", "$q_y$ (lattice axis)", title)
        values = _whole_zone(quarter)
        near = quarter[np.ix_(*(q <= limit + q[1] / 2 for q in (chi.qx, chi.qy)))]
        mesh = plot.map(
            title,
            qx[shown_x],
            values[shown],
            _whole_zone(errors)[shown],
            y_axis=qy[shown_y],
            vmax=near.max(),
            cmap="viridis",
        )
        plot.figure.colorbar(mesh, label=_STATIC, shrink=0.85)
        smooth = gaussian_filter(values, [min(len(q) / 100, 1) for q in (qx, qy)], mode="reflect")
        radii = (*RADII, 2.6) if limit == np.pi else RADII
        levels = np.unique(np.interp(radii, qx, smooth[:, len(chi.qy) - 1]))  # each meets its circle on the x axis
        if np.isfinite(smooth).all():
            plot.axes.contour(qx, qy, smooth.T, levels, colors="white", linestyles="dashed", linewidths=1.1)
        for radius in RADII:
            plot.axes.plot(radius * np.cos(angle), radius * np.sin(angle), color="#ff7f50", linewidth=0.9)
        plot.axes.set(xlim=(-limit * has_mirrors, limit), ylim=(-limit * has_mirrors, limit))
    caption = "χ⁻¹ over momentum at ω = 0, with smoothed contours (dashed) and circles of radius 0.63 and 1.33."
    if chi.model.lattice.Q == DIAGONAL:
        caption += " The paper's axes are the diagonals here."
    return plot.finish("map", caption)


def symmetry(z_delta: PowerLaw, fits: list[FormFit]) -> Exhibit:
    chi = z_delta.chi
    power = z_delta.exponent.mean
    plot = Plot(2)
    shown = region(chi, power, max(REGIONS))
    mean, error = chi.estimate(lambda cuts: cuts.static[shown])
    labels = {"C4": r"$|q_a|^{z\Delta} + |q_b|^{z\Delta}$", "O(2)": r"$|\mathbf{q}|^{z\Delta}$"}
    for form, x in forms(chi, power).items():
        plot.panel(labels[form], _STATIC, f"{form} form, {exponent_label(z_delta)}, {plot.sizes(chi.model)}")
        plot.points("HMC", x[shown], mean, error, markersize=2.5)
        plot.points(
            "one loop", x[shown], chi.one_loop.static[shown], style=1, markersize=3, color="0.6", fillstyle="none"
        )
        for index, fit in enumerate(fit for fit in fits if fit.form == form):
            ends = np.array([0, x[region(chi, power, fit.limit)].max()])
            label = f"up to {fit.limit}: R² = {fit.r_squared:.4f}"
            plot.line(label, ends, np.polyval(fit.line, ends), style=index + 1, zorder=5)
    directions = "diagonals" if chi.model.lattice.Q == DIAGONAL else "axes"
    return plot.finish("symmetry", f"The C4 form against the O(2) form; a and b are the lattice's {directions}.")
