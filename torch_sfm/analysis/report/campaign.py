"""What several runs show together. Exponents and scans over r have files of their own."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from torch_sfm.analysis.estimates.checks import POOR_FIT
from torch_sfm.analysis.estimates.disorder import DisorderAverage, disorder_averages
from torch_sfm.analysis.estimates.ensemble import NO_DISORDER, Ensemble, column, has_disorder, shared_observables
from torch_sfm.analysis.estimates.grouping import VARIANT, by_value, file_name, group
from torch_sfm.analysis.estimates.twists import join_twists
from torch_sfm.analysis.figures import campaign as figures
from torch_sfm.analysis.fits.critical_line import at_main_ratio, critical_lines
from torch_sfm.analysis.fits.time_step import Extrapolation, extrapolate
from torch_sfm.analysis.report.array_files import write_groups
from torch_sfm.analysis.report.critical_line import add_critical_lines
from torch_sfm.analysis.report.criticality import Criticality
from torch_sfm.analysis.report.exponent_table import add_exponents, exponent_entries
from torch_sfm.analysis.report.page import Section, Table, with_error
from torch_sfm.analysis.report.single_run import RunAnalysis
from torch_sfm.analysis.report.topic import Topic
from torch_sfm.storage.files import FORMAT_VERSION, is_ours, write_json, writing

_FEWEST_REALISATIONS = 8  # with fewer, the error is itself uncertain by more than a quarter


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


def _plain(models: dict[str, dict[str, Any]]) -> dict[str, Any]:
    return {label: {name: asdict(value) for name, value in found.items()} for label, found in models.items()}


class Campaign:
    """The results that need several runs. Each is keyed by a label of the parameters that those runs share.

    Args:
        runs: The analysis of each run.

    Attributes:
        fits: The power laws for Δ and zΔ.
        crossings: The Binder crossing at each temperature.
        collapses: The finite-size collapses, which give ν.
        boundaries: The fits of r_c(T).
        critical_lines: r_c(T) and the exponents there, from runs with a target correlation ratio.
        section: All of it, as a part of the report.
    """

    def __init__(self, runs: list[RunAnalysis]) -> None:
        self.runs = runs
        ensembles = [run.summary.reported for run in runs]
        self.section = Section(f"{len(runs)} runs together")
        fits = [fit for run in runs for fit in run.fits.values()]
        self.fits = add_exponents(self.section, ensembles, at_main_ratio(fits))
        self._criticality = Criticality(self.section, [run.summary for run in runs])
        self.crossings = self._criticality.crossings
        self.collapses = self._criticality.collapses
        self.boundaries = self._criticality.boundaries
        self.critical_lines = critical_lines(ensembles, fits, self.crossings, self.collapses)
        add_critical_lines(self.section, self.critical_lines)
        self._add_topics()
        for label, family in group(ensembles, "L", "Ly", "beta", "r", "dtau", "twist", "disorder.seed").items():
            if VARIANT in label:
                self.section.warnings.append(
                    f"{family[0].runs[0].folder} differs from other runs in your own code, or in something else that "
                    "no label shows. It is called a variant, and is not averaged or fitted together with them"
                )
        self.time_step_limits: dict[str, dict[str, Extrapolation]] = {}
        self.disorder_averages: dict[str, dict[str, DisorderAverage]] = {}
        self._disorder_arrays: dict[str, dict[str, np.ndarray]] = {}
        self.joined_twists: dict[str, dict[str, np.ndarray]] = {}
        for parameter, add, candidates in (
            ("dtau", self._add_time_steps, ensembles),
            ("disorder.seed", self._add_disorder, [run for run in ensembles if run.model.disorder]),
            ("twist", self._add_twists, [run for run in ensembles if "green" in run.array_names]),
        ):
            for label, series in group(candidates, parameter).items():
                if len(by_value(series, parameter)) > 1:
                    add(label, series)

    def _add_topics(self) -> None:
        by_kind: dict[type[Topic], list[Topic]] = {}
        for run in self.runs:
            for topic in run.topics:
                by_kind.setdefault(type(topic), []).append(topic)
        for kind in sorted(by_kind, key=lambda kind: kind.order):
            kind.across_runs(by_kind[kind], self.section)

    def _add_time_steps(self, label: str, runs: list[Ensemble]) -> None:
        power = runs[0].model.slices.error_order
        dtau = np.array([run.model.dtau for run in runs])
        fits = {name: extrapolate(power, dtau, *column(runs, name)) for name in shared_observables(runs)}
        if not fits:
            return
        self.time_step_limits[label] = fits
        steps = by_value(runs, "dtau")
        rows = [
            [name, with_error(fit.mean, fit.error), f"{fit.chi_squared:.1f} / {fit.degrees_of_freedom}"]
            for name, fit in fits.items()
        ]
        title = f"Δτ → 0 at {label}: a line in {'Δτ' if power == 1 else 'Δτ²'} through {', '.join(map(str, steps))}"
        self.section.tables.append(Table(title, ["", "limit", "χ² / degrees of freedom"], rows))
        self.section.exhibits.append(figures.time_step(label, runs, fits))
        if len(steps) == 2:
            self.section.notes.append(f"{label}: two time steps cannot show whether the line holds; add a third")
        elif poor := [name for name, fit in fits.items() if fit.probability < POOR_FIT]:
            self.section.warnings.append(
                f"{label}: {', '.join(poor)} do not follow a line in Δτ^{power}, so their limits are off by more "
                "than their errors. Leave out the largest model.dtau, and add a smaller one"
            )

    def _add_disorder(self, label: str, runs: list[Ensemble]) -> None:
        if not has_disorder(runs[0].model):
            self.section.warnings.append(f"{label}: {NO_DISORDER}")
            return
        self.disorder_averages[label] = disorder_averages(runs)
        ensemble = Ensemble.over_disorder(runs)
        arrays = self._disorder_arrays[label] = {}
        for name in ensemble.array_names:
            arrays[f"{name}/mean"], arrays[f"{name}/error"] = ensemble.spectrum(name)
        rows = [
            [name, with_error(average.mean, average.error), f"{average.spread:.2g}", f"{average.noise:.2g}"]
            for name, average in self.disorder_averages[label].items()
        ]
        count = len(by_value(runs, "disorder.seed"))
        header = ["", "value", "spread between them", "error of one run"]
        self.section.tables.append(Table(f"Average over {count} realisations at {label}", header, rows))
        if count < _FEWEST_REALISATIONS:
            self.section.warnings.append(
                f"{label}: the errors of an average over {count} realisations are rough. "
                f"Scan model.disorder.seed over {_FEWEST_REALISATIONS} values or more"
            )

    def _add_twists(self, label: str, runs: list[Ensemble]) -> None:
        joined = {name: join_twists(runs, name) for name in ("occupation", "green")}
        self.joined_twists[label] = {f"{name}/{key}": part for name in joined for key, part in joined[name].items()}
        self.section.exhibits.append(figures.twists(label, joined["occupation"]))
        count = len(by_value(runs, "twist"))
        points = np.isfinite(joined["occupation"]["mean"][0]).sum()
        self.section.notes.append(f"{label}: {count} twists give G and n(k) at {points} momenta, in twists.h5")

    def save(self, folder: Path) -> None:
        """Write the files that docs/files.md lists for several runs."""
        version = {"format_version": FORMAT_VERSION}
        exponents = {label: exponent_entries(fits) | version for label, fits in self.fits.items()}
        write_json(folder / "exponents.json", exponents, versioned=False)
        phases = {label: self._criticality.phase_entry(label) for label in self._criticality.searches}
        write_json(folder / "phase_diagram.json", {"models": phases})
        _save(folder / "critical.json", {label: line.as_dict() for label, line in self.critical_lines.items()})
        _save(folder / "collapse.json", {label: asdict(found) for label, found in self.collapses.items()})
        _save(folder / "time_step.json", _plain(self.time_step_limits))
        _save(folder / "disorder.json", _plain(self.disorder_averages))
        _save(folder / "disorder.h5", self._disorder_arrays)
        _save(folder / "twists.h5", self.joined_twists)
