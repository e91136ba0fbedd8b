"""What several runs show together. Each kind of result has a file of its own, and this one collects them."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from torch_sfm.analysis.estimates.disorder import add_disorder_averages
from torch_sfm.analysis.estimates.grouping import file_name
from torch_sfm.analysis.estimates.twists import add_joined_twists
from torch_sfm.analysis.fits.phase_boundary import phase_entry
from torch_sfm.analysis.fits.time_step import add_time_step_limits
from torch_sfm.analysis.report.array_files import write_groups
from torch_sfm.analysis.report.best_exponents import add_exponents
from torch_sfm.analysis.report.criticality import Criticality
from torch_sfm.analysis.report.exponent_table import exponent_entries
from torch_sfm.analysis.report.page import Section
from torch_sfm.analysis.report.single_run import RunAnalysis
from torch_sfm.analysis.report.topic import Topic
from torch_sfm.storage.files import FORMAT_VERSION, write_json, writing


def _remove(path: Path) -> None:
    """Remove what an earlier analysis may have left, from runs that are no longer among these."""
    with writing(path):
        path.unlink(missing_ok=True)


def _save_numbers(path: Path, models: dict[str, Any]) -> None:
    if models:
        write_json(path, {"models": models})
    else:
        _remove(path)


def _save_arrays(path: Path, models: dict[str, dict[str, np.ndarray]]) -> None:
    if models:
        write_groups(path, {file_name(label): arrays for label, arrays in models.items()})
    else:
        _remove(path)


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
        section: All of it, as a part of the report.
    """

    def __init__(self, runs: list[RunAnalysis]) -> None:
        self.runs = runs
        summaries = [run.summary for run in runs]
        self.section = Section(f"{len(runs)} runs together")
        self.fits = add_exponents(self.section, runs)
        criticality = Criticality(self.section, summaries)
        self.crossings = criticality.crossings
        self._searches = criticality.searches
        self.collapses = criticality.collapses
        self.boundaries = criticality.boundaries
        self._add_topics()
        self.time_step_limits = add_time_step_limits(self.section, summaries)
        self.disorder_averages, self._disorder_arrays = add_disorder_averages(self.section, summaries)
        self.joined_twists = add_joined_twists(self.section, summaries)

    def _add_topics(self) -> None:
        by_kind: dict[type[Topic], list[Topic]] = {}
        for run in self.runs:
            for topic in run.topics:
                by_kind.setdefault(type(topic), []).append(topic)
        for kind in sorted(by_kind, key=lambda kind: kind.order):
            kind.across_runs(by_kind[kind], self.section)

    def save(self, folder: Path) -> None:
        """Write the files that docs/files.md lists for several runs."""
        version = {"format_version": FORMAT_VERSION}
        exponents = {label: exponent_entries(fits) | version for label, fits in self.fits.items()}
        write_json(folder / "exponents.json", exponents, versioned=False)
        phases = {
            label: phase_entry(self.crossings.get(label, {}), self.boundaries.get(label), searches)
            for label, searches in self._searches.items()
        }
        write_json(folder / "phase_diagram.json", {"models": phases})
        _save_numbers(folder / "collapse.json", {label: asdict(found) for label, found in self.collapses.items()})
        _save_numbers(folder / "time_step.json", _plain(self.time_step_limits))
        _save_numbers(folder / "disorder.json", _plain(self.disorder_averages))
        _save_arrays(folder / "disorder.h5", self._disorder_arrays)
        _save_arrays(folder / "twists.h5", self.joined_twists)
