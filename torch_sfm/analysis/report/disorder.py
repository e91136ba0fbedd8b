"""The average over the realisations of one disordered model, as a part of the common report."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from torch_sfm.analysis.estimates.disorder import disorder_averages
from torch_sfm.analysis.estimates.ensemble import Ensemble, OverDisorder
from torch_sfm.analysis.estimates.grouping import by_value, file_name
from torch_sfm.analysis.report.ensemble_analysis import EnsembleAnalysis
from torch_sfm.analysis.report.page import Section
from torch_sfm.analysis.report.single_run import RunAnalysis
from torch_sfm.analysis.report.tables import Table, with_error

_FEWEST_REALISATIONS = 8  # with fewer, the error is itself uncertain by more than a quarter


class AverageAnalysis(EnsembleAnalysis):
    """All that the average over some runs allows, which differ only in `model.disorder.seed`.

    Args:
        label: The name of their model.
        runs: The analysis of each.

    Attributes:
        numbers: Each measured number's average, with the spread and the noise behind its error.
    """

    summary: OverDisorder

    def __init__(self, label: str, runs: Sequence[RunAnalysis]) -> None:
        self.label = label
        self.runs = runs
        by_seed = by_value(runs, "disorder.seed").values()
        longest = [max(same_seed, key=lambda run: run.summary.run.samples).reported for same_seed in by_seed]
        average = Ensemble.over_disorder([run.summary for run in runs])
        self.numbers = disorder_averages(average)
        super().__init__(average, runs[0].settings, runs[0].own_topics, longest)

    def as_dict(self) -> dict[str, Any]:
        """Return its part of disorder.json."""
        return self.results() | {name: asdict(average) for name, average in self.numbers.items()}

    def add_to(self, section: Section, is_alone: bool, figures: bool) -> None:
        """Add its tables and its figures to the common report. Only the sole average of a study has all printed."""
        count = len(self.summary.parts)
        suffix = "" if is_alone else f"_{file_name(self.label)}"
        rows = [
            [name, with_error(average.mean, average.error), f"{average.spread:.2g}", f"{average.noise:.2g}"]
            for name, average in self.numbers.items()
        ]
        header = ["", "value", "spread between them", "error of one run"]
        title = f"Average over {count} realisations at {self.label}"
        section.tables.append(Table(title, header, rows, name=f"average{suffix}"))
        remark = " (averaged over disorder)" if is_alone else f" (averaged over disorder at {self.label})"
        (section.tables if is_alone else section.appendix).extend(
            replace(table, title=table.title + remark, name=f"average_{table.name or table.title}{suffix}")
            for table in self.tables()
        )
        for exhibit in self.exhibits() if figures else ():
            caption = f"{exhibit.caption} It is the average at {self.label}; anything faint is a single realisation."
            section.exhibits.append(replace(exhibit, name=f"average_{exhibit.name}{suffix}", caption=caption))
        section.notes += [note if is_alone else f"{self.label}: {note}" for note in self.all_notes()]
        if count < _FEWEST_REALISATIONS:
            section.warnings.append(
                f"{self.label}: the errors of an average over {count} realisations are rough. "
                f"Scan model.disorder.seed over {_FEWEST_REALISATIONS} values or more"
            )
