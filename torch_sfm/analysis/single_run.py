"""All that one run allows."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from torch_sfm.analysis.exponents import SYMBOLS, Exponent, PowerLaw, Window, derived_exponents
from torch_sfm.analysis.figures import boson, campaign, fermion
from torch_sfm.analysis.grouping import label
from torch_sfm.analysis.inverse_chi import Estimator, InverseChi
from torch_sfm.analysis.report import Section, Table, with_error, write_report
from torch_sfm.analysis.self_energy import at_hot_spots
from torch_sfm.analysis.summary import Summary
from torch_sfm.analysis.symmetry import anisotropies, compare_forms
from torch_sfm.errors import CannotFitError, require


@dataclass(frozen=True)
class FitSettings:
    """How runs are analysed.

    Args:
        omega_window: The (start, end) of the fit of Δ, which holds its start but not its end. None is the paper's.
        q_window: The same for zΔ.
        estimator: That of χ⁻¹.
        discard: How many samples to drop from the start of each chain.
        block_length: The samples in each block of a jackknife. None chooses it from τ_int.
    """

    omega_window: Window | None = None
    q_window: Window | None = None
    estimator: Estimator = "auto"
    discard: int = 0
    block_length: float | None = None

    def __post_init__(self) -> None:
        require(self.discard >= 0, f"--discard is {self.discard}: it must not be negative")
        require(self.block_length is None or self.block_length >= 1, "--block-length must be 1 or more")
        require(self.estimator in ("auto", "plain", "identity"), "the estimator must be auto, plain or identity")
        for start, end in filter(None, (self.omega_window, self.q_window)):
            require(0 <= start < end < math.inf, f"the window {start:g} to {end:g} must rise, from 0 or more")


def all_exponents(fits: dict[str, PowerLaw]) -> dict[str, Exponent]:
    exponents = {name: fit.exponent for name, fit in fits.items()}
    return exponents | (derived_exponents(fits["delta"], fits["z_delta"]) if len(fits) == 2 else {})


def exponent_entries(fits: dict[str, PowerLaw]) -> dict[str, dict[str, Any]]:
    entries = {name: asdict(exponent) for name, exponent in all_exponents(fits).items()}
    for name, fit in fits.items():
        entries[name] |= {"window": fit.window, "points": int(fit.chosen.sum()), "estimator": fit.chi.estimator}
        entries[name] |= {"L": fit.chi.model.L, "beta": fit.chi.model.beta}
        entries[name]["effective_samples"] = fit.chi.summary.run.samples / fit.chi.summary.slowest_tau
    return entries


def exponent_table(title: str, fits: dict[str, PowerLaw]) -> Table:
    rows = []
    for name, e in exponent_entries(fits).items():
        source = "L = {L}, β = {beta:g}, {points} points from {window[0]:.3g} to {window[1]:.3g}"
        numbers = with_error(e["mean"], e["error"]), f"{e['point_error']:.2g}", f"{e['one_loop']:.3f}"
        rows.append([SYMBOLS[name], *numbers, source.format(**e) if name in fits else ""])
    return Table(title, ["", "mean ± error from the bins", "error from the points", "one loop", "fit"], rows)


class RunAnalysis:
    """One run's averages (`summary`), its power laws (`fits`), and what it says of symmetry and hot spots."""

    def __init__(self, summary: Summary, settings: FitSettings) -> None:
        self.summary, arrays = summary, summary.run.array_names
        self.chi = InverseChi(summary, settings.estimator) if "susceptibility" in arrays else None
        self.fits: dict[str, PowerLaw] = {}
        self.notes: list[str] = []
        for name in ("delta", "z_delta") if self.chi else ():
            try:
                assert self.chi is not None
                self.fits[name] = PowerLaw(
                    self.chi, name, settings.omega_window if name == "delta" else settings.q_window
                )
            except CannotFitError as error:
                self.notes.append(str(error))
        self.forms = compare_forms(self.fits["z_delta"]) if "z_delta" in self.fits else []
        if self.chi and not self.forms:
            self.notes.append("no comparison of the C4 and O(2) forms: it needs zΔ, and five small momenta")
        self.anisotropies = anisotropies(self.chi) if self.chi else []
        if not summary.run.model.mirror_axes:
            self.notes.append(
                "the model lacks the reflections of x and y; fits and the map of χ are averaged over them"
            )
        if "name" in summary.run.model.settings:
            self.notes.append(
                "the model's own class is not executed here, so the free and one-loop values leave out its changes"
            )
        self.hot_spots = at_hot_spots(summary) if "green" in arrays else []

    def results(self) -> dict[str, Any]:
        spots = [
            {"band": s.band, "k": s.k, "distance": s.distance, "weight": {"mean": s.weight[0], "error": s.weight[1]}}
            for s in self.hot_spots
        ]
        return {
            "exponents": exponent_entries(self.fits),
            "symmetry": [asdict(fit) for fit in self.forms],
            "anisotropy": [asdict(ratio) for ratio in self.anisotropies],
            "hot_spots": spots,
            "notes": self.notes,
        }

    def _tables(self) -> list[Table]:
        forms = [[f.form, f"{f.limit}", f"{f.points}", with_error(f.r_squared, f.error)] for f in self.forms]
        ratios = [[f"{a.radius}", with_error(a.mean, a.error), f"{a.one_loop:.3f}"] for a in self.anisotropies]
        spots = [
            [s.band, f"({s.k[0]:.3f}, {s.k[1]:.3f})", f"{s.distance:.3f}", with_error(*s.weight)]
            for s in self.hot_spots
        ]
        tables = [
            Table(*self.summary.cells()),
            exponent_table("Exponents", self.fits),
            Table("Symmetry of χ⁻¹(q)", ["form", "|q|^zΔ up to", "points", "R²"], forms),
            Table("Anisotropy of χ⁻¹(q)", ["|q|", "on an axis / on the diagonal", "one loop"], ratios),
            Table("Quasiparticle weight", ["band", "k", "distance from the hot spot", "Z"], spots),
        ]
        return [table for table in tables if table.rows]

    def section(self, figures: bool) -> Section:
        summary = self.summary
        title = f"{summary.run.folder}: {label(summary.run.model.settings)}"
        section = Section(title, summary.warnings, self.notes, self._tables())
        if not figures:
            return section
        if self.chi:
            section.exhibits += [boson.scaling(self.chi, self.fits), boson.static_map(self.chi)]
        if self.fits:
            section.exhibits.append(boson.windows(self.fits))
        if self.forms:
            section.exhibits.append(boson.symmetry(self.fits["z_delta"], self.forms))
        if "local_susceptibility" in summary.run.array_names:
            section.exhibits.append(boson.local_map(summary))
        if "occupation" in summary.run.array_names:
            section.exhibits.append(fermion.occupation_map(summary))
        if self.hot_spots:
            section.exhibits.append(fermion.self_energy(self.hot_spots))
        if "superfluid_density" in summary.observables:
            section.exhibits.append(campaign.superfluid_against_temperature({"HMC": [summary]}))
        return section

    def save(self, folder: Path, figures: bool) -> Section:
        self.summary.save(folder, self.results())
        write_report(folder, [section := self.section(figures)])
        return section
