"""From folders of runs to a folder of results."""

import logging
import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path

from matplotlib.figure import Figure
from tqdm import tqdm

from torch_sfm.analysis.estimates.gathering import gather, joined_runs, name_below, run_folders
from torch_sfm.analysis.estimates.grouping import label
from torch_sfm.analysis.fits.critical_line import CriticalLine
from torch_sfm.analysis.report.campaign import Campaign
from torch_sfm.analysis.report.page import Section, write_report
from torch_sfm.analysis.report.settings import FitSettings
from torch_sfm.analysis.report.single_run import RunAnalysis
from torch_sfm.analysis.report.summary import Summary
from torch_sfm.analysis.report.tables import Table
from torch_sfm.analysis.report.topic import Topic
from torch_sfm.errors import require
from torch_sfm.storage import Run
from torch_sfm.storage.files import read_json, write_json
from torch_sfm.storage.packs import as_folder

log = logging.getLogger(__name__)

_MOST_RUNS_SHOWN = 12  # in the common report; each has its own too
_MOST_REALISATIONS_DRAWN = 8  # of an average; the figures of more would take long, and add nothing
_OVERVIEW = ("chi", "binder", "phi2", "superfluid_density")
_SETTINGS = "settings.json"


@dataclass(frozen=True)
class Analysis:
    """What `analyze` found.

    Args:
        folder: Where the results were written.
        runs: The analysis of each run.
        campaign: What the runs show together. It is None for a single run.
        text: The tables and the warnings, as the command prints them.
    """

    folder: Path
    runs: list[RunAnalysis]
    campaign: Campaign | None
    text: str

    def __repr__(self) -> str:
        return self.text

    @property
    def critical_line(self) -> CriticalLine:
        """r_c(T) and the exponents there, if the runs are of one model and have a target correlation ratio."""
        lines = self.campaign.critical_lines if self.campaign else {}
        require(bool(lines), "no run has reached a target correlation ratio yet: let the search go on")
        require(len(lines) == 1, f"these are runs of {len(lines)} models: see campaign.critical_lines for each")
        return next(iter(lines.values()))

    @property
    def figures(self) -> dict[str, Figure]:
        """The matplotlib figures by name: those across the runs, or those of a single run."""
        exhibits = self.campaign.section.exhibits if self.campaign else self.runs[0].exhibits()
        return {exhibit.name: exhibit.figure for exhibit in exhibits}


def _overview(runs: list[RunAnalysis], top: Path) -> Table:
    names = [name for name in _OVERVIEW if any(name in run.summary.observables for run in runs)]
    rows = []
    for summary in sorted((run.summary for run in runs), key=_sort_key):
        numbers = [str(summary.observables.get(name, "")) for name in names]
        counts = [f"{summary.run.samples}", f"{summary.run.samples / summary.slowest_tau:.0f}"]
        rows.append([label(summary), *counts, *numbers, name_below(summary.run.folder, top)])
    return Table("Runs", ["model", "samples", "effective", *names, "folder"], rows)


def _sort_key(summary: Summary) -> tuple:
    return str(summary.model.bands), summary.model.beta, summary.model.lattice.sizes, summary.model.r


def _is_alone_and_whole(run: Run) -> bool:
    """Whether it holds the chains of its own folder and no others, so that its results belong there."""
    return not joined_runs(run) and len(run.stored_chains) == run.own_chains


def analyze(
    folders: str | Path | Iterable[str | Path],
    out: str | Path | None = None,
    settings: FitSettings = FitSettings(),  # noqa: B008
    run_figures: bool = True,
    topics: Iterable[type[Topic]] = (),
) -> Analysis:
    """Do all that some runs allow, and write the results.

    Args:
        folders: Runs, scans, folders that hold them, or files that `pack` has made.
        out: Where to write, and nowhere else. By default that is `analysis` in the folder that holds them all, and
            each run's own results go into its own. For the pack study.zip, it is study_analysis.
        settings: The fits' windows, and how the chains are cut.
        run_figures: Whether to draw each run's own figures too. Of an average over disorder, only eight get them.
        topics: Parts of the report of your own, as subclasses of Topic.
    """
    topics = list(topics)
    options = {"settings": asdict(settings), "run_figures": run_figures, "topics": [kind.__name__ for kind in topics]}
    given = [Path(os.path.expanduser(f)) for f in ([folders] if isinstance(folders, str | Path) else folders)]
    if not out and (packs := [path for path in given if path.is_file()]):  # a pack is never changed
        out = packs[0].with_name(f"{packs[0].stem}_analysis")
    given = list(map(as_folder, given))
    paths = list({run.resolve(): run for folder in given for run in run_folders(folder)}.values())
    top = given[0] if len(given) == 1 else Path(os.path.commonpath(map(os.path.abspath, given)))
    target = Path(os.path.expanduser(out)) if out else top / "analysis"
    if len(paths) == 1 and paths[0].resolve() == top.resolve():
        run = RunAnalysis(Summary(Run(paths[0], settings.discard), settings.block_length), settings, topics)
        write_json(target / _SETTINGS, options)
        return Analysis(target, [run], None, run.save(target, run_figures).text())

    gathered = gather(paths, top, settings.discard)
    runs = [
        RunAnalysis(Summary(stored, settings.block_length), settings, topics)
        for stored in tqdm(gathered.runs, desc="fits", disable=None, leave=False)
    ]
    campaign = Campaign(runs, run_figures)
    undrawn = {run for average in campaign.averages.values() for run in average.runs[_MOST_REALISATIONS_DRAWN:]}
    sections: list[Section] = []
    for run in tqdm(runs, desc="reports", disable=None, leave=False):
        stored = run.summary.run
        name = name_below(stored.folder, top)
        is_at_home = not out and _is_alone_and_whole(stored)
        place = stored.folder / "analysis" if is_at_home else target / "runs" / name
        write_json(place / _SETTINGS, options)
        section = run.save(place, run_figures and run not in undrawn)
        gathered.warnings += [f"{name}: {warning}" for warning in section.warnings]
        if len(runs) <= _MOST_RUNS_SHOWN:
            sections.append(section)
    campaign.section.notes += gathered.notes
    campaign.section.warnings += gathered.warnings
    campaign.section.tables.insert(0, _overview(runs, top))
    campaign.save(target)
    if len(runs) == 1:  # as of a job array
        runs[0].summary.save(target, runs[0].results(), runs[0].arrays())
    write_json(target / _SETTINGS, options)
    write_report(target, [campaign.section, *sections])
    return Analysis(target, runs, campaign, campaign.section.text())


def refresh(folder: Path) -> Analysis | None:
    """Analyse a run or a scan again, as it was analysed before, so that no result is stale. None if it never was."""
    results = folder / "analysis"
    if not (results / "report.html").exists():
        return None
    stored: dict = {"settings": {}, "run_figures": True}  # the first release did not keep them
    if (results / _SETTINGS).exists():
        stored = read_json(results / _SETTINGS, "settings", "run_figures")
    if stored.get("topics"):  # a run's folder never decides what code is executed
        log.warning(
            "the report of %s is made anew without your own topics (%s): run torch-sfm analyze with --topics again",
            folder,
            ", ".join(map(str, stored["topics"])),
        )
    return analyze(folder, settings=FitSettings(**stored["settings"]), run_figures=stored["run_figures"])
