"""The exponents of a model as plain data and as a table, beside the paper's."""

from dataclasses import asdict
from typing import Any

from torch_sfm.analysis.figures.plot import Plot
from torch_sfm.analysis.fits.exponents import SYMBOLS, PowerLaw, all_exponents
from torch_sfm.analysis.report.page import Table, with_error
from torch_sfm.model import SpinFermionModel

# The values and the errors of Lunts, Albergo and Lindsey. Their errors come from resampling the fitted points.
PAPER_EXPONENTS = {
    "v1": {"delta": (0.779, 0.012), "z_delta": (1.521, 0.015), "z": (1.953, 0.035)},
    "v5": {"delta": (0.880, 0.012), "z_delta": (1.466, 0.014), "z": (1.665, 0.029)},
}
PAPER_LATTICES = {"delta": {"L": 20, "beta": 80}, "z_delta": {"L": 80, "beta": 20}}


def exponent_entries(fits: dict[str, PowerLaw]) -> dict[str, dict[str, Any]]:
    """Return the exponents as plain data, with what each fit rests on."""
    entries = {name: asdict(exponent) for name, exponent in all_exponents(fits).items()}
    for name, fit in fits.items():
        entries[name] |= {"window": fit.window, "points": int(fit.chosen.sum()), "estimator": fit.chi.estimator}
        entries[name] |= {"L": fit.model.L, "beta": fit.model.beta}
        if not fit.model.lattice.is_square:
            entries[name]["Ly"] = fit.model.Ly
        (run,) = fit.chi.summary.runs
        entries[name]["samples"] = run.samples
        entries[name]["effective_samples"] = fit.effective_samples
        entries[name]["slowest_effective_samples"] = run.samples / run.slowest_tau()
    return entries


def _is_the_papers(fit: PowerLaw) -> bool:
    """Whether the paper made this very fit: of the same model, on the same lattice and in the same window."""
    model = fit.model
    if not isinstance(model.bands, str) or model.bands not in PAPER_EXPONENTS:
        return False
    theirs = SpinFermionModel(bands=model.bands, **PAPER_LATTICES[fit.name])  # type: ignore[arg-type]
    return model.settings == theirs.settings and fit.window == fit.paper_window


def papers_values(fits: dict[str, PowerLaw]) -> dict[str, tuple[float, float]]:
    """Return the paper's value and error of each of these exponents for which it made the same fit."""
    names = [name for name, fit in fits.items() if _is_the_papers(fit)]
    if len(names) == 2:
        names.append("z")
    return {name: PAPER_EXPONENTS[str(next(iter(fits.values())).chi.model.bands)][name] for name in names}


def exponent_table(title: str, fits: dict[str, PowerLaw]) -> Table:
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
