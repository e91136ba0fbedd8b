"""The exponents of each model, from the best of its runs."""

from torch_sfm.analysis.exponent_table import all_exponents, exponent_table
from torch_sfm.analysis.exponents import PowerLaw
from torch_sfm.analysis.figures import campaign as figures
from torch_sfm.analysis.grouping import group
from torch_sfm.analysis.report import Section
from torch_sfm.analysis.single_run import RunAnalysis
from torch_sfm.model.bands import nesting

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


def add_exponents(section: Section, runs: list[RunAnalysis]) -> dict[str, Fits]:
    """Take Δ from each model's coldest run and zΔ from its widest, at the r that has the largest lattices."""
    analyses = {id(run.summary): run for run in runs}
    best: dict[str, Fits] = {}
    for label, family in group([run.summary for run in runs], "L", "beta", "r").items():
        for_each_r = [_best_of([analyses[id(run)] for run in same_r]) for same_r in group(family, "L", "beta").values()]
        fits = max(for_each_r, key=lambda fits: (len(fits), [_rank(fit) for fit in fits.values()]))
        if fits:
            best[label] = fits
            r = next(iter(fits.values())).chi.model.r
            section.tables.append(exponent_table(f"Exponents of {label}, at r = {r:g}", fits))
    if best:
        section.exhibits.append(figures.scaling(best))
    _add_against_nesting(section, [fits for fits in best.values() if len(fits) == len(_WANTED)])
    return best


def _add_against_nesting(section: Section, complete: list[Fits]) -> None:
    by_flavors: dict[int, list[tuple[float, Fits]]] = {}
    for fits in complete:
        model = fits["delta"].chi.model
        v = nesting(model.band_pair)
        if 0 < v < 1:  # the small-v theory has no value elsewhere
            by_flavors.setdefault(model.n_flavors, []).append((v, fits))
    for n_flavors, found in sorted(by_flavors.items()):
        exponents = [all_exponents(fits) for _, fits in found]
        section.exhibits.append(figures.exponents_against_v([v for v, _ in found], exponents, n_flavors))
