"""The exponents of each model, from the best of its runs."""

import math
from dataclasses import replace

from torch_sfm.analysis.estimates.checks import ALARM
from torch_sfm.analysis.estimates.grouping import file_name, group
from torch_sfm.analysis.estimates.nesting_series import nesting_series
from torch_sfm.analysis.figures import campaign as figures
from torch_sfm.analysis.fits.exponents import SYMBOLS, PowerLaw
from torch_sfm.analysis.report.exponent_table import all_exponents, exponent_table, papers_values
from torch_sfm.analysis.report.page import Section
from torch_sfm.analysis.report.single_run import RunAnalysis
from torch_sfm.model import SpinFermionModel

Fits = dict[str, PowerLaw]

# Δ needs many small frequencies, and so a cold run. zΔ needs many small momenta, and so a wide one.
_WANTED = {"delta": ("beta", "L"), "z_delta": ("L", "beta")}


def _rank(fit: PowerLaw) -> list[float]:
    """The larger lattice wins, and of equal ones the more precise."""
    sizes = [fit.chi.model.settings[key] for key in _WANTED[fit.name]]
    return [*sizes, -fit.exponent.error]


def _best_of(runs: list[RunAnalysis]) -> Fits:
    candidates = {name: [run.fits[name] for run in runs if name in run.fits] for name in _WANTED}
    return {name: max(fits, key=_rank) for name, fits in candidates.items() if fits}


def _warn_of_other_states(section: Section, chosen: PowerLaw, runs: list[RunAnalysis]) -> None:
    """Warn of each run that has the model of the chosen fit, but another χ(0,0). The choice then decides the result."""
    ours = chosen.chi.summary
    for other in (run.summary for run in runs):
        is_same_model = other.run.model.settings == ours.run.model.settings
        if not (is_same_model and "chi" in ours.observables and "chi" in other.observables):
            continue
        first = ours.observables["chi"]
        second = other.observables["chi"]
        if abs(first.mean - second.mean) > ALARM * math.hypot(first.error, second.error):
            section.warnings.append(
                f"{SYMBOLS[chosen.name]} is taken from {ours.run.folder}, where χ(0,0) is {first}. "
                f"But {other.run.folder} has the same model and {second}, "
                "so at least one of them is not in equilibrium. "
                "Analyse each alone, and compare their exponents"
            )


def add_exponents(section: Section, runs: list[RunAnalysis]) -> dict[str, Fits]:
    """Take Δ from each model's coldest run and zΔ from its widest, at the r that has the largest lattices."""
    analyses = {id(run.summary): run for run in runs}
    best: dict[str, Fits] = {}
    for label, family in group([run.summary for run in runs], "L", "beta", "r").items():
        for_each_r = [_best_of([analyses[id(run)] for run in same_r]) for same_r in group(family, "L", "beta").values()]
        fits = max(for_each_r, key=lambda fits: (len(fits), [_rank(fit) for fit in fits.values()]))
        if fits:
            best[label] = fits
            r = _model_of(fits).r
            section.tables.append(exponent_table(f"Exponents of {label}, at r = {r:g}", fits))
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
    return next(iter(fits.values())).chi.model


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
        if len(fits) == len(_WANTED) and 0 < v < 1:  # the small-v theory has no value elsewhere
            point = figures.NestingPoint(v, all_exponents(fits), papers_values(fits))
            by_flavors.setdefault(model.n_flavors, []).append(point)
    for n_flavors, points in sorted(by_flavors.items()):
        exhibits.append(figures.exponents_against_v(points, n_flavors, title))
    section.exhibits += [replace(exhibit, name=exhibit.name + suffix) for exhibit in exhibits]
