"""The exponents of a model as plain data, as a table and as figures, beside the paper's."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any

from torch_sfm.analysis.estimates.checks import disagree
from torch_sfm.analysis.estimates.ensemble import Ensemble
from torch_sfm.analysis.estimates.grouping import file_name, nesting_series
from torch_sfm.analysis.figures import campaign as figures
from torch_sfm.analysis.figures.plot import Plot
from torch_sfm.analysis.fits.exponents import FITTED, SYMBOLS, Fits, PowerLaw, all_exponents, best_fits
from torch_sfm.analysis.report.page import Section
from torch_sfm.analysis.report.tables import Table, with_error
from torch_sfm.model import SpinFermionModel

# The values and the errors of Lunts, Albergo and Lindsey. Their errors come from resampling the fitted points.
PAPER_EXPONENTS = {
    "v1": {"delta": (0.779, 0.012), "z_delta": (1.521, 0.015), "z": (1.953, 0.035)},
    "v5": {"delta": (0.880, 0.012), "z_delta": (1.466, 0.014), "z": (1.665, 0.029)},
}
PAPER_LATTICES = {"delta": {"L": 20, "beta": 80}, "z_delta": {"L": 80, "beta": 20}}


def exponent_entries(fits: Fits) -> dict[str, dict[str, Any]]:
    """Return the exponents as plain data, with what each fit rests on."""
    entries = {name: asdict(exponent) for name, exponent in all_exponents(fits).items()}
    for name, fit in fits.items():
        entries[name] |= {"window": fit.window, "points": int(fit.chosen.sum()), "estimator": fit.chi.estimator}
        entries[name] |= {"L": fit.model.L, "beta": fit.model.beta}
        if not fit.model.lattice.is_square:
            entries[name]["Ly"] = fit.model.Ly
        runs = fit.chi.summary.runs
        entries[name]["misfit"] = fit.misfit
        entries[name]["samples"] = sum(run.samples for run in runs)
        entries[name]["effective_samples"] = fit.effective_samples
        entries[name]["slowest_effective_samples"] = sum(run.samples / run.slowest_tau() for run in runs)
    return entries


def _is_the_papers(fit: PowerLaw) -> bool:
    """Whether the paper made this very fit: of the same model, on the same lattice and in the same window."""
    model = fit.model
    if not isinstance(model.bands, str) or model.bands not in PAPER_EXPONENTS:
        return False
    theirs = SpinFermionModel(bands=model.bands, **PAPER_LATTICES[fit.name])  # type: ignore[arg-type]
    return model.settings == theirs.settings and fit.window == fit.paper_window


def papers_values(fits: Fits) -> dict[str, tuple[float, float]]:
    """Return the paper's value and error of each of these exponents for which it made the same fit."""
    names = [name for name, fit in fits.items() if _is_the_papers(fit)]
    if len(names) == 2:
        names.append("z")
    return {name: PAPER_EXPONENTS[str(_model_of(fits).bands)][name] for name in names}


def exponent_table(title: str, fits: Fits) -> Table:
    """Each exponent with both of its errors. The paper's error is of the second kind, and stands next to it."""
    papers = {name: with_error(*value) for name, value in papers_values(fits).items()}
    rows = []
    for name, entry in exponent_entries(fits).items():
        source = "{points} points from {window[0]:.3g} to {window[1]:.3g}"
        source += ", with {effective_samples:.0f} effective samples"
        ours = [with_error(entry["mean"], entry[kind]) for kind in ("error", "point_error")]
        theirs = [papers.get(name, "")] if papers else []
        fit = f"{Plot.sizes(fits[name].model)}, {source.format(**entry)}" if name in fits else ""
        rows.append([SYMBOLS[name], *ours, *theirs, f"{entry['one_loop']:.3f}", fit])
    paper_header = ["paper, error from the points"] if papers else []
    return Table(title, ["", "error from the bins", "error from the points", *paper_header, "one loop", "fit"], rows)


def _warn_of_other_states(section: Section, chosen: PowerLaw, runs: Sequence[Ensemble]) -> None:
    """Warn of each run that has the model of the chosen fit, but another χ(0,0). The choice then decides the result."""
    ours = chosen.chi.summary
    for other in runs:
        if other.specification.model_digest() == ours.specification.model_digest() and disagree(ours, other, "chi"):
            section.warnings.append(
                f"{SYMBOLS[chosen.name]} is taken from {ours.runs[0].folder}, where χ(0,0) is "
                f"{ours.observables['chi']}. But {other.runs[0].folder} has the same model and "
                f"{other.observables['chi']}, so at least one of them is not in equilibrium. "
                "Analyse each alone, and compare their exponents"
            )


def add_exponents(section: Section, runs: Sequence[Ensemble], all_fits: Iterable[PowerLaw]) -> dict[str, Fits]:
    """Show the exponents of each model, from the best of its runs, and return those fits."""
    best = best_fits(all_fits)
    for label, fits in best.items():
        first = next(iter(fits.values()))
        ratio = first.specification.is_at_target and first.specification.target_ratio
        place = f"the correlation ratio {ratio:g}" if ratio else f"r = {first.model.r:g}"
        section.tables.append(exponent_table(f"Exponents of {label}, at {place}", fits))
        for fit in fits.values():
            _warn_of_other_states(section, fit, runs)
    series = nesting_series({label: next(iter(fits.values())) for label, fits in best.items()})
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
        is_magnet = any(model.Q) and model.vertex.joins_bands  # the small-v theory has no value elsewhere
        if len(fits) == len(FITTED) and 0 < v < 1 and is_magnet:
            point = figures.NestingPoint(v, all_exponents(fits), papers_values(fits))
            by_flavors.setdefault(model.n_flavors, []).append(point)
    for n_flavors, points in sorted(by_flavors.items()):
        if len({point.v for point in points}) > 1:
            exhibits.append(figures.exponents_against_v(points, n_flavors, title))
    section.exhibits += [replace(exhibit, name=exhibit.name + suffix) for exhibit in exhibits]
