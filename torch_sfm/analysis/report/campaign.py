"""What several runs show together. Each kind of result has a file of its own, and this one puts them in order."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from torch_sfm.analysis.estimates.disorder import without_seed
from torch_sfm.analysis.estimates.ensemble import NO_DISORDER, has_disorder, shared_observables
from torch_sfm.analysis.estimates.findings import Findings, series_along
from torch_sfm.analysis.estimates.grouping import VARIANT, by_value, file_name, group
from torch_sfm.analysis.estimates.twists import join_twists
from torch_sfm.analysis.figures import campaign as figures
from torch_sfm.analysis.figures.style import drawing_in
from torch_sfm.analysis.fits.critical_line import at_main_ratio, critical_lines
from torch_sfm.analysis.fits.exponents import Fits, all_exponents, best_fits
from torch_sfm.analysis.fits.time_step import Extrapolation
from torch_sfm.analysis.report.array_files import LabelledArray, write_groups
from torch_sfm.analysis.report.critical_line import add_critical_lines
from torch_sfm.analysis.report.criticality import Criticality
from torch_sfm.analysis.report.disorder import AverageAnalysis
from torch_sfm.analysis.report.ensemble_analysis import EnsembleAnalysis
from torch_sfm.analysis.report.exponent_table import add_exponents, exponent_entries
from torch_sfm.analysis.report.methods import methods, parameter_table
from torch_sfm.analysis.report.page import Section
from torch_sfm.analysis.report.single_run import RunAnalysis
from torch_sfm.analysis.report.temperature import Curves
from torch_sfm.analysis.report.time_step import Limits
from torch_sfm.analysis.report.topic import Topic
from torch_sfm.storage.files import FORMAT_VERSION, is_ours, write_json, writing


def _save(path: Path, models: dict[str, Any]) -> None:
    """Write each model's results. If there are none, remove what an earlier analysis of other runs may have left."""
    if not models:
        with writing(path):
            if is_ours(path):
                path.unlink()
    elif path.suffix == ".json":
        write_json(path, {"models": models})
    else:
        write_groups(path, {file_name(label): arrays for label, arrays in models.items()})


def _findings_of(analysis: EnsembleAnalysis) -> Findings:
    return Findings(analysis, (), lambda: analysis.reported.estimates(), lambda: analysis.reported.all_arrays())


def _measured(run: RunAnalysis) -> set[str]:
    """Return the names of a run's arrays, and of its numbers that have an error."""
    return {*shared_observables([run.summary]), *run.summary.array_names}


def _joint_exponents(best: dict[str, Fits]) -> list[Findings]:
    """Return the exponents of the models whose Δ and zΔ come from two lattices. Any others are one lattice's own."""
    return [
        Findings(
            fits["delta"],
            ("L", "Ly", "beta"),
            {name: (each.mean, each.error) for name, each in all_exponents(fits).items()}.copy,
        )
        for fits in best.values()
        if len({fit.chi for fit in fits.values()}) > 1
    ]


class Campaign:
    """The results that need several runs. Each is keyed by a label of the parameters that those runs share.

    Runs that differ only in the seed of their disorder are shown as their average. The attributes also hold the results
    of each realisation alone, under labels that name its seed.

    Args:
        runs: The analysis of each run.
        run_figures: Whether to draw the figures of each average, if there are several.

    Attributes:
        averages: The analysis of each average over disorder.
        fits: The power laws for Δ and zΔ.
        crossings: The Binder crossing at each temperature.
        collapses: The finite-size collapses, which give ν.
        boundaries: The fits of r_c(T).
        critical_lines: r_c(T) and the exponents there, from runs with a target correlation ratio.
        time_step_limits: The limit Δτ → 0 of each estimate.
        against_temperature: The curve of each estimate, and the power laws of transport.
        section: All of it, as a part of the report.
    """

    def __init__(self, runs: list[RunAnalysis], run_figures: bool = True) -> None:
        self.runs = runs
        self.section = Section(f"{len(runs)} runs together")
        self.averages = self._average_over_disorder()
        self.disorder_averages = {label: average.numbers for label, average in self.averages.items()}
        self.fits: dict[str, Fits] = {}
        self.time_step_limits: dict[str, dict[str, Extrapolation]] = {}
        self.against_temperature: dict[str, Curves] = {}
        self.joined_twists: dict[str, dict[str, np.ndarray]] = {}
        self._limits: list[Limits] = []
        if runs:
            stored = [run.summary.run for run in runs]
            self.section.appendix.append(parameter_table(stored))
            self.section.methods = methods(stored, [len(average.summary.parts) for average in self.averages.values()])

        realisations = [run for average in self.averages.values() for run in average.runs]
        single = [run for run in runs if run not in realisations]
        with drawing_in(runs[0].settings.style if runs else "report"):
            self._show(single, realisations, run_figures)
        self._keep_unshown([run for run in runs if run.model.disorder] if realisations else [])
        self._warn_of_variants()

    def _average_over_disorder(self) -> dict[str, AverageAnalysis]:
        averages = {}
        for label, series in group([run for run in self.runs if run.model.disorder], "disorder.seed").items():
            if len(by_value(series, "disorder.seed")) == 1:
                continue
            if not has_disorder(series[0].model):
                self.section.warnings.append(f"{label}: {NO_DISORDER}")
            elif len(by_value(complete := self._without_laggards(label, series), "disorder.seed")) > 1:
                averages[label] = AverageAnalysis(label, complete)
        return averages

    def _without_laggards(self, label: str, series: list[RunAnalysis]) -> list[RunAnalysis]:
        """Leave out a realisation that lacks what half of them have, since the average would lose that too."""
        counts = Counter(name for run in series for name in _measured(run))
        usual = {name for name, count in counts.items() if 2 * count >= len(series)}
        complete = [run for run in series if run.summary.run.samples and usual <= _measured(run)]
        if lagging := [str(run.summary.run.folder) for run in series if run not in complete]:
            self.section.warnings.append(
                f"{label}: the average leaves out {', '.join(lagging)}, for too few samples or observables. "
                "Let the scan finish"
            )
        return complete

    def _show(self, single: list[RunAnalysis], realisations: list[RunAnalysis], run_figures: bool) -> None:
        """Analyse the averages, and the runs that belong to none."""
        section = self.section
        subjects = [*single, *self.averages.values()]
        ensembles = [subject.summary.reported for subject in subjects]
        fits = [fit for subject in subjects for fit in subject.fits.values()]
        self.fits = add_exponents(section, ensembles, at_main_ratio(fits))
        # A Binder curve is reweighted in r within each realisation, and only then averaged.
        scans = [run.summary for run in single] + [without_seed(run.summary) for run in realisations]
        criticality = Criticality(section, scans)
        self.crossings, self.collapses = criticality.crossings, criticality.collapses
        self.boundaries, self._phases = criticality.boundaries, criticality.phase_entries()
        self.critical_lines = critical_lines(ensembles, fits, self.crossings, self.collapses)
        add_critical_lines(section, self.critical_lines)
        is_alone = len(self.averages) == 1
        for average in self.averages.values():
            average.add_to(section, is_alone, figures=run_figures or is_alone)
        self._add_topics(subjects)
        findings = [*map(_findings_of, subjects), *criticality.findings, *_joint_exponents(self.fits)]
        self._limits = self._take_limits(findings)
        for limits in self._limits:
            limits.add_to(section)
        for label, series in series_along(findings, "beta"):
            self.against_temperature[label] = Curves(label, series)
            self.against_temperature[label].add_to(section)
        for label, count in self._join_twists(subjects).items():
            occupation = {key: self.joined_twists[label][f"occupation/{key}"] for key in ("mean", "error", "kx", "ky")}
            section.exhibits.append(figures.twists(label, occupation))
            points = np.isfinite(occupation["mean"][0]).sum()
            section.notes.append(f"{label}: {count} twists give G and n(k) at {points} momenta, in twists.h5")

    def _keep_unshown(self, realisations: list[RunAnalysis]) -> None:
        """Add the results of each realisation alone to the attributes and the files, but not to the report."""
        self.fits |= best_fits(at_main_ratio([fit for run in realisations for fit in run.fits.values()]))
        criticality = Criticality(Section(""), [run.summary for run in realisations])
        self.crossings |= criticality.crossings
        self.collapses |= criticality.collapses
        self.boundaries |= criticality.boundaries
        self._phases |= criticality.phase_entries()
        self._take_limits(list(map(_findings_of, realisations)))
        self._join_twists(realisations)

    def _warn_of_variants(self) -> None:
        for label, family in group(self.runs, "L", "Ly", "beta", "r", "dtau", "twist", "disorder.seed").items():
            if VARIANT in label:
                self.section.warnings.append(
                    f"{family[0].summary.run.folder} differs from other runs in your own code, or in something else "
                    "that no label shows. It is called a variant, and is not averaged or fitted together with them"
                )

    def _add_topics(self, subjects: Sequence[EnsembleAnalysis]) -> None:
        """A topic that takes only runs gets all of them, and any other gets the averages in place of theirs."""
        topics = [topic for subject in subjects for topic in subject.topics if topic.takes_any_ensemble]
        topics += [topic for run in self.runs for topic in run.topics if not topic.takes_any_ensemble]
        by_kind: dict[type[Topic], list[Topic]] = {}
        for topic in topics:
            by_kind.setdefault(type(topic), []).append(topic)
        for kind in sorted(by_kind, key=lambda kind: kind.order):
            kind.across_runs(by_kind[kind], self.section)

    def _take_limits(self, findings: Sequence[Findings]) -> list[Limits]:
        found = [limits for series in series_along(findings, "dtau") if (limits := Limits(*series)).fits]
        self.time_step_limits |= {limits.label: limits.fits for limits in found}
        return found

    def _join_twists(self, subjects: Sequence[EnsembleAnalysis]) -> dict[str, int]:
        """Join the runs that differ only in their twist, and return how many twists each model has."""
        counts = {}
        ensembles = [each.summary.reported for each in subjects if "green" in each.summary.array_names]
        for label, series in group(ensembles, "twist").items():
            if (count := len(by_value(series, "twist"))) > 1:
                counts[label] = count
                joined = {name: join_twists(series, name) for name in ("occupation", "green")}
                self.joined_twists[label] = {
                    f"{name}/{key}": each for name in joined for key, each in joined[name].items()
                }
        return counts

    def save(self, folder: Path) -> None:
        """Write the files that docs/files.md lists for several runs."""
        version = {"format_version": FORMAT_VERSION}
        exponents = {label: exponent_entries(fits) | version for label, fits in self.fits.items()}
        write_json(folder / "exponents.json", exponents, versioned=False)
        write_json(folder / "phase_diagram.json", {"models": self._phases})
        _save(folder / "critical.json", {label: line.as_dict() for label, line in self.critical_lines.items()})
        _save(folder / "collapse.json", {label: asdict(found) for label, found in self.collapses.items()})
        limits = {
            label: {name: asdict(fit) for name, fit in fits.items()} for label, fits in self.time_step_limits.items()
        }
        _save(folder / "time_step.json", limits)
        arrays: dict[str, dict[str, LabelledArray]] = {each.label: each.arrays() for each in self._limits}
        _save(folder / "time_step.h5", {label: found for label, found in arrays.items() if found})
        _save(folder / "temperature.json", {label: each.as_dict() for label, each in self.against_temperature.items()})
        _save(folder / "disorder.json", {label: average.as_dict() for label, average in self.averages.items()})
        _save(folder / "disorder.h5", {label: average.all_arrays() for label, average in self.averages.items()})
        _save(folder / "twists.h5", self.joined_twists)
