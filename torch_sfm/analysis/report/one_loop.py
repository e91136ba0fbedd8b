"""The one-loop results of models, as a table and as a figure."""

from collections.abc import Sequence

from torch_sfm.analysis.estimates.grouping import label
from torch_sfm.analysis.estimates.inverse_chi import one_loop_cuts
from torch_sfm.analysis.estimates.one_loop import one_loop, shell_effect
from torch_sfm.analysis.figures.boson import open_cut_panel
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.fits.exponents import FITTED, ExponentName, Ray
from torch_sfm.analysis.report.tables import Table
from torch_sfm.errors import CannotFitError
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.naming import setting_text


def _exponent(model: SpinFermionModel, name: ExponentName) -> str:
    try:
        return f"{Ray(model, name).paper_slope(one_loop_cuts(model)):.3f}"
    except CannotFitError:
        return "too few points"


def one_loop_table(models: Sequence[SpinFermionModel]) -> Table:
    rows = []
    for model in models:
        result = one_loop(model)
        numbers = f"{model.nesting():.3g}", f"{result.critical_r:.4f}", f"{result.inverse_chi[0, 0, 0]:.4g}"
        rows.append([label(model), *numbers, *(_exponent(model, name) for name in FITTED)])
    return Table("One loop; exponents in the paper's windows", ["model", "v", "r_c", "χ⁻¹(0,0)", "Δ", "zΔ"], rows)


def shell_effect_table(models: Sequence[SpinFermionModel]) -> Table:
    rows = []
    for model in models:
        effect = shell_effect(model)
        large = f"{one_loop(model).uniform_r - effect.shift:.4f}"
        suggestion = f"model.twist={setting_text('twist', effect.best_twist).replace(' ', '')}"
        rows.append([label(model), large, f"{effect.shift:+.4f}", suggestion, f"{effect.best_shift:+.4f}"])
    header = ["model", "r_c at large L", "shift here", "suggested twist", "shift with it"]
    return Table("Shell effect: how far this lattice's few momenta move r_c", header, rows)


def one_loop_figure(models: Sequence[SpinFermionModel]) -> Exhibit:
    plot = Plot(2)
    for name in FITTED:
        open_cut_panel(plot, name, models)
        for index, model in enumerate(models):
            ray = Ray(model, name)
            plot.line(label(model), ray.x[1:], ray.cut(one_loop_cuts(model))[1:], style=index)
    return plot.finish("one_loop", "The one-loop χ⁻¹ − χ⁻¹(0,0).")
