"""The one-loop results of models, as a table and as a figure."""

from collections.abc import Sequence

import numpy as np

from torch_sfm.analysis.estimates.grouping import label
from torch_sfm.analysis.estimates.one_loop import OneLoop, one_loop
from torch_sfm.analysis.estimates.shell_effects import shell_effect
from torch_sfm.analysis.figures.boson import AXIS_LABELS
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.fits.exponents import ExponentName, choose_points, paper_window, slope
from torch_sfm.analysis.report.page import Table
from torch_sfm.errors import CannotFitError
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.naming import setting_text


def _cut(model: SpinFermionModel, result: OneLoop, name: ExponentName) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y whose slope is an exponent: χ⁻¹ − χ⁻¹(0,0) against ω, or against q along the diagonal."""
    rise = result.inverse_chi - result.inverse_chi[0, 0, 0]
    if name == "delta":
        y = rise[:, 0, 0]
        spacing = 1 / model.beta
    else:
        y = rise[0].diagonal()
        spacing = np.sqrt(2) / model.L
    return 2 * np.pi * spacing * np.arange(len(y)), y


def _exponent(model: SpinFermionModel, result: OneLoop, name: ExponentName) -> str:
    x, y = _cut(model, result, name)
    try:
        chosen = choose_points(name, x, paper_window(name, model))
    except CannotFitError:
        return "too few points"
    return f"{slope(x[chosen], y[chosen]):.3f}"


def one_loop_table(models: Sequence[SpinFermionModel]) -> Table:
    rows = []
    for model in models:
        result = one_loop(model)
        numbers = f"{model.nesting():.3g}", f"{result.critical_r:.4f}", f"{result.inverse_chi[0, 0, 0]:.4g}"
        exponents = _exponent(model, result, "delta"), _exponent(model, result, "z_delta")
        rows.append([label(model.settings), *numbers, *exponents])
    return Table("One loop; exponents in the paper's windows", ["model", "v", "r_c", "χ⁻¹(0,0)", "Δ", "zΔ"], rows)


def shell_effect_table(models: Sequence[SpinFermionModel]) -> Table:
    rows = []
    for model in models:
        effect = shell_effect(model)
        large = f"{one_loop(model).critical_r - effect.shift:.4f}"
        suggestion = f"model.twist={setting_text('twist', effect.best_twist).replace(' ', '')}"
        rows.append([label(model.settings), large, f"{effect.shift:+.4f}", suggestion, f"{effect.best_shift:+.4f}"])
    header = ["model", "r_c at large L", "shift here", "suggested twist", "shift with it"]
    return Table("Shell effect: how far this lattice's few momenta move r_c", header, rows)


def one_loop_figure(models: Sequence[SpinFermionModel]) -> Exhibit:
    plot = Plot(2)
    for name in ("delta", "z_delta"):
        plot.panel(*AXIS_LABELS[name], log=True)
        for index, model in enumerate(models):
            x, y = _cut(model, one_loop(model), name)
            plot.line(label(model.settings), x[1:], y[1:], style=index)
    return plot.finish("one_loop", "The one-loop χ⁻¹ − χ⁻¹(0,0).")
