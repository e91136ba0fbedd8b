"""The exponents of each model, from the best of its runs."""

import math
from dataclasses import replace

from torch_sfm.analysis.estimates.checks import ALARM
from torch_sfm.analysis.estimates.grouping import file_name, nesting_series
from torch_sfm.analysis.figures import campaign as figures
from torch_sfm.analysis.fits.exponents import FITTED, SYMBOLS, Fits, PowerLaw, all_exponents, best_fits
from torch_sfm.analysis.report.exponent_table import exponent_table, papers_values
from torch_sfm.analysis.report.page import Section
from torch_sfm.analysis.report.single_run import RunAnalysis
from torch_sfm.model import SpinFermionModel


def _warn_of_other_states(section: Section, chosen: PowerLaw, runs: list[RunAnalysis]) -> None:
    """Warn of each run that has the model of the chosen fit, but another χ(0,0). The choice then decides the result."""
    ours = chosen.chi.summary
    for other in (run.summary for run in runs):
        is_same_model = other.specification.model_digest() == ours.specification.model_digest()
        if not (is_same_model and "chi" in ours.observables and "chi" in other.observables):
            continue
        first = ours.observables["chi"]
        second = other.observables["chi"]
        if abs(first.mean - second.mean) > ALARM * math.hypot(first.error, second.error):
            section.warnings.append(
                f"{SYMBOLS[chosen.name]} is taken from {ours.runs[0].folder}, where χ(0,0) is {first}. "
                f"But {other.run.folder} has the same model and {second}, "
                "so at least one of them is not in equilibrium. "
                "Analyse each alone, and compare their exponents"
            )


def add_exponents(section: Section, runs: list[RunAnalysis]) -> dict[str, Fits]:
    """Show the exponents of each model, from the best of its runs, and return those fits."""
    best = best_fits(fit for run in runs for fit in run.fits.values())
    for label, fits in best.items():
        section.tables.append(exponent_table(f"Exponents of {label}, at r = {_model_of(fits).r:g}", fits))
        for fit in fits.values():
            _warn_of_other_states(section, fit, runs)
    series = nesting_series({label: _model_of(fits) for label, fits in best.items()})
    if len(series) <= 1:
        _add_figures(section, best)
    else:
        for index, (title, labels) in enumerate(series.items()):
            suffix = f"_{file_name(title.replace('fixed g', 'fixed_g'))}" if index > 0 else ""
            _add_figures(section, {label: best[label] for label in labels}, title, suffix)
        in_a_series = {label for labels in series.values() for label in labels}
        for label in sorted(best.keys() - in_a_series):
            section.notes.append(f"{label} is in no series along v, so only its table gives its exponents")
    return best


def _model_of(fits: Fits) -> SpinFermionModel:
    return next(iter(fits.values())).model


def _add_figures(section: Section, models: dict[str, Fits], title: str = "", suffix: str = "") -> None:
    """Draw the power laws of some models, and their z and η against v. `suffix` ends the name of each figure."""
    if not models:
        return
    # Within a series, the title says all but the bands.
    legends = {label.partition(",")[0] if title else label: fits for label, fits in models.items()}
    exhibits = [figures.scaling(legends if len(legends) == len(models) else models, title)]
    by_flavors: dict[int, list[figures.NestingPoint]] = {}
    for fits in models.values():
        model = _model_of(fits)
        v = model.nesting()
        if len(fits) == len(FITTED) and 0 < v < 1 and any(model.Q):  # the small-v theory has no value elsewhere
            point = figures.NestingPoint(v, all_exponents(fits), papers_values(fits))
            by_flavors.setdefault(model.n_flavors, []).append(point)
    for n_flavors, points in sorted(by_flavors.items()):
        exhibits.append(figures.exponents_against_v(points, n_flavors, title))
    section.exhibits += [replace(exhibit, name=exhibit.name + suffix) for exhibit in exhibits]
