"""The report on one run: what it found, how it was made, and whether it passed its own checks."""

import textwrap
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch_sfm.analysis.estimates.checks import ALARM, fails_check
from torch_sfm.analysis.estimates.gathering import joined_runs
from torch_sfm.analysis.estimates.grouping import label
from torch_sfm.analysis.estimates.inverse_chi import InverseChi
from torch_sfm.analysis.figures import boson
from torch_sfm.analysis.figures.plot import Exhibit
from torch_sfm.analysis.fits.exponents import SYMBOLS, Fits, power_laws
from torch_sfm.analysis.fits.self_energy import HotSpot
from torch_sfm.analysis.fits.symmetry import anisotropies, compare_forms, compared_directions, why_no_forms
from torch_sfm.analysis.report.array_files import LabelledArray
from torch_sfm.analysis.report.exponent_table import exponent_entries, exponent_table
from torch_sfm.analysis.report.page import Section, Table, with_error, write_report
from torch_sfm.analysis.report.settings import FitSettings
from torch_sfm.analysis.report.summary import Summary
from torch_sfm.analysis.report.topic import Topic, built_in_topics
from torch_sfm.storage import Run
from torch_sfm.trees import flatten
from torch_sfm.version import __version__

_LONGEST_VALUE = 200  # characters; a map may have thousands
_CHECKS = {
    "exp_minus_delta_h": "⟨exp(−ΔH)⟩",
    "identity": "⟨φ̂* · ∂S/∂φ̂*⟩ over all modes",
    "identity_zero_mode": "the same for the zero mode",
}


def check_table(summary: Summary) -> Table:
    rows = [
        [_CHECKS.get(name, name), str(estimate), "FAILED" if fails_check(estimate) else "no alarm"]
        for name, estimate in summary.checks.items()
    ]
    return Table("Self-checks, which are exactly 1 for a correct chain", ["", "value", ""], rows)


def parameter_table(run: Run) -> Table:
    """Every setting of the run, and the versions that made and analysed it."""
    settings = flatten(run.recipe | {"model": run.specification.model})
    if "callbacks" in run.recipe:  # a chain made in Python has no recipe that holds their arguments
        settings |= flatten({"callbacks": {name: part.get("arguments", {}) for name, part in run.parts.items()}})
    rows = []
    for key, value in settings.items():
        unset = "off" if key.count(".") == 1 and key.startswith(("observables.", "tuners.")) else "none"
        rows.append([key, unset if value is None else textwrap.shorten(str(value), _LONGEST_VALUE, placeholder=" …")])
    for launch in run.launches:
        versions = ", ".join(f"{name} {version}" for name, version in launch.get("versions", {}).items())
        kernel = f"kernel {launch.get('kernel')}, threads {launch.get('threads')}"
        rows.append([f"sampled from trajectory {launch.get('step')}", f"{launch.get('time')}; {versions}; {kernel}"])
    rows.append(["analysed with", f"torch-sfm {__version__}, after discarding {run.discarded} samples of each chain"])
    return Table("Parameters and versions", ["", "value"], rows)


class RunAnalysis:
    """All that one run allows.

    Args:
        summary: The run's averages.
        settings: The options of the analysis.
        topics: The user's own parts of the report, which follow the built-in ones.

    Attributes:
        chi: χ⁻¹ with its errors, or None if the run did not measure the susceptibility. It is that at the
            target, if the run has a target correlation ratio within reach.
        fits: The power laws `delta` and `z_delta`, as far as the lattice allows them.
        topics: The other parts of the report, each of which has its own results.
    """

    def __init__(self, summary: Summary, settings: FitSettings, topics: Iterable[type[Topic]] = ()) -> None:
        self.summary = summary
        self.notes: list[str] = []
        self.fits: Fits = {}
        self.chi: InverseChi | None = None
        if "susceptibility" in summary.array_names:
            self.chi = InverseChi(summary.reported, settings.estimator)
            self.fits, self.notes = power_laws(self.chi, {"delta": settings.omega_window, "z_delta": settings.q_window})
        self.forms = compare_forms(self.fits["z_delta"]) if "z_delta" in self.fits else []
        self.anisotropies = anisotropies(self.chi) if self.chi else []
        kinds = sorted([*built_in_topics(), *topics], key=lambda kind: kind.order)
        self.topics = [kind(summary, settings) for kind in kinds if kind.applies(summary, settings)]
        self._add_notes(settings)

    def __repr__(self) -> str:
        return f"<RunAnalysis of {self.summary.run!r}>"

    def _add_notes(self, settings: FitSettings) -> None:
        run = self.summary.run
        if self.chi and not self.forms:
            self.notes.append(why_no_forms(run.model))
        if "delta" in self.fits and not any(run.model.Q) and run.model.nesting() == 0:
            self.notes.append("Δ is fitted at q = 0, which misses a ferromagnet's damping |ω|/q: zΔ/Δ is not its z")
        symmetries = self.summary.symmetries
        if not symmetries.mirrors:
            self.notes.append("the model lacks the reflections of x and y, so fits and maps of χ use only qx, qy ≥ 0")
        elif not run.model.mirror_axes:
            self.notes.append("the reflections of x and y nearly hold; fits and the map of χ are averaged over them")
        if run.model.lattice.has_swap and not symmetries.swap:
            self.notes.append(
                "x and y may be unlike, so χ⁻¹ is not averaged over their swap. But chi_q1, correlation_ratio and "
                "correlation_length always hold the mean of both axes"
            )
        for name, fit in self.fits.items():
            if fit.note:
                self.notes.append(fit.note)
            if fit.misfit > ALARM:
                self.notes.append(
                    f"the fit of {SYMBOLS[name]} misses a point by {fit.misfit:.0f} errors, so χ⁻¹ is no pure power in "
                    "its window. The error from the points allows for that, and the one from the bins does not"
                )
        if run.model.is_customised:
            self.notes.append(
                "the model's own class is not executed here, so the free and one-loop values leave out its changes"
            )
        if settings.spectral_function and "green" not in run.array_names:
            self.notes.append("no spectral function: it needs a run with observables.green")

    @property
    def hot_spots(self) -> list[HotSpot]:
        """G and Σ at the hot spots, if the run measured G."""
        return [spot for topic in self.topics for spot in getattr(topic, "hot_spots", [])]

    def _all_notes(self) -> list[str]:
        return self.notes + [note for topic in self.topics for note in topic.notes]

    def results(self) -> dict[str, Any]:
        """What summary.json holds beside the plain averages."""
        results = {
            "exponents": exponent_entries(self.fits),
            "symmetry": [asdict(fit) for fit in self.forms],
            "anisotropy": [asdict(ratio) for ratio in self.anisotropies],
            "hot_spots": [],
            "joined_runs": joined_runs(self.summary.run),
        }
        for topic in self.topics:
            results |= topic.numbers()
        return results | {"notes": self._all_notes()}

    def arrays(self) -> dict[str, LabelledArray]:
        """What spectra.h5 holds beside the measured arrays."""
        return {name: array for topic in self.topics for name, array in topic.arrays().items()}

    def _tables(self) -> list[Table]:
        forms = [
            [fit.form, f"{fit.limit}", f"{fit.points}", with_error(fit.r_squared, fit.error)] for fit in self.forms
        ]
        ratios = [
            [f"{ratio.radius}", with_error(ratio.mean, ratio.error), f"{ratio.one_loop:.3f}"]
            for ratio in self.anisotropies
        ]
        directions = " / ".join(compared_directions(self.summary.model))
        return [
            Table(*self.summary.cells()),
            check_table(self.summary),
            exponent_table("Exponents", self.fits),
            Table("Symmetry of χ⁻¹(q)", ["form", "|q|^zΔ up to", "points", "R²"], forms),
            Table("Anisotropy of χ⁻¹(q)", ["|q|", directions, "one loop"], ratios),
            *(table for topic in self.topics for table in topic.tables()),
        ]

    def exhibits(self) -> list[Exhibit]:
        """Draw the figures."""
        exhibits = []
        if self.chi:
            exhibits += [boson.scaling(self.chi, self.fits), boson.static_map(self.chi)]
        if self.fits:
            exhibits.append(boson.windows(self.fits))
        if self.forms:
            exhibits.append(boson.symmetry(self.fits["z_delta"], self.forms))
        return exhibits + [exhibit for topic in self.topics for exhibit in topic.figures()]

    def section(self, figures: bool) -> Section:
        """The run's part of a report, with or without its figures."""
        run = self.summary.run
        tables = self._tables()
        exhibits = self.exhibits() if figures else []
        title = f"{run.folder}: {label(self.summary)}"
        return Section(title, self.summary.warnings, self._all_notes(), tables, exhibits, [parameter_table(run)])

    def save(self, folder: Path, figures: bool) -> Section:
        """Write the results and the report into a folder, and return the report's section."""
        self.summary.save(folder, self.results(), self.arrays())
        section = self.section(figures)
        write_report(folder, [section])
        return section
