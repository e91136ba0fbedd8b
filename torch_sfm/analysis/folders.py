"""From folders of runs to a folder of results."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from torch_sfm.analysis.campaign import Campaign
from torch_sfm.analysis.grouping import label
from torch_sfm.analysis.report import Section, Table, with_error, write_report
from torch_sfm.analysis.single_run import FitSettings, RunAnalysis
from torch_sfm.analysis.summary import summarize
from torch_sfm.errors import DamagedFileError, require
from torch_sfm.io.folder import find_runs

_MOST_RUNS_SHOWN = 12  # in the common report; each has its own too


@dataclass(frozen=True)
class Analysis:
    folder: Path
    runs: list[RunAnalysis]
    campaign: Campaign | None  # None for a single run
    text: str


def _overview(runs: list[RunAnalysis], top: Path) -> Table:
    names, rows = ("chi", "binder", "phi2", "superfluid_density"), []
    for summary in sorted((run.summary for run in runs), key=lambda s: _sort_key(s.run.model.settings)):
        estimates = (summary.observables.get(name) for name in names)
        numbers = [with_error(e.mean, e.error) if e else "" for e in estimates]
        effective = f"{summary.run.samples / summary.slowest_tau:.0f}".replace("nan", "")
        folder = os.path.relpath(summary.run.folder, top)
        rows.append([label(summary.run.model.settings), f"{summary.run.samples}", effective, *numbers, folder])
    return Table("Runs", ["model", "samples", "effective", *names, "folder"], rows)


def _sort_key(settings: dict) -> tuple:
    return str(settings["bands"]), settings["beta"], settings["L"], settings["r"]


def analyze(
    folders: str | Path | Iterable[str | Path],
    out: str | Path | None = None,
    settings: FitSettings = FitSettings(),  # noqa: B008
    run_figures: bool = True,
) -> Analysis:
    """Do all that the runs in or below `folders` allow, and write it to `out`.

    By default that is `analysis` in the folder that holds them all, and each run's own results go into its own.
    """
    given = [Path(os.path.expanduser(f)) for f in ([folders] if isinstance(folders, str | Path) else folders)]
    for folder in given:
        require(bool(find_runs(folder)), f"there is no run in {folder}: name a run's folder, or one that holds runs")
    paths = list({run.resolve(): run for folder in given for run in find_runs(folder)}.values())
    top = given[0] if len(given) == 1 else Path(os.path.commonpath([folder.resolve() for folder in given]))
    target = Path(os.path.expanduser(out)) if out else top / "analysis"
    if len(paths) == 1 and paths[0].resolve() == top.resolve():
        run = RunAnalysis(summarize(paths[0]), settings)
        return Analysis(target, [run], None, run.save(target, run_figures).text())

    runs, sections, warnings = [], list[Section](), []
    for path in tqdm(paths, desc="runs", disable=None, leave=False):
        name = os.path.relpath(path.resolve(), top.resolve())
        try:
            runs.append(RunAnalysis(summarize(path), settings))
        except DamagedFileError as error:
            warnings.append(f"{error}; the run is left out")
            continue
        section = runs[-1].save(target / "runs" / name if out else path / "analysis", run_figures)
        warnings += [f"{name}: {warning}" for warning in section.warnings]
        sections += [section] * (len(paths) <= _MOST_RUNS_SHOWN)
    campaign = Campaign(runs)
    campaign.section.warnings += warnings
    campaign.section.tables.insert(0, _overview(runs, top))
    campaign.save(target)
    write_report(target, [campaign.section, *sections])
    return Analysis(target, runs, campaign, campaign.section.text())
