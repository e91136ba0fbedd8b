"""The report on one run: what it found, how it was made, and whether it passed its own checks."""

from pathlib import Path
from typing import Any

from torch_sfm.analysis.estimates.checks import fails_check
from torch_sfm.analysis.estimates.gathering import joined_runs
from torch_sfm.analysis.estimates.grouping import label
from torch_sfm.analysis.report.ensemble_analysis import EnsembleAnalysis
from torch_sfm.analysis.report.exponent_table import exponent_table
from torch_sfm.analysis.report.methods import methods, parameter_table
from torch_sfm.analysis.report.page import Section, write_report
from torch_sfm.analysis.report.summary import Summary
from torch_sfm.analysis.report.tables import Table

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
    return Table("Self-checks, which are exactly 1 for a correct chain", ["", "value", ""], rows, name="self_checks")


class RunAnalysis(EnsembleAnalysis):
    """All that one run allows. Its `summary` is a `Summary`, which has the checks of the chains too."""

    summary: Summary

    def results(self) -> dict[str, Any]:
        return super().results() | {"joined_runs": joined_runs(self.summary.run)}

    def section(self, figures: bool) -> Section:
        """The run's part of a report, with or without its figures."""
        summary, run = self.summary, self.summary.run
        averages = Table(*summary.cells(), name="averages")
        tables = [averages, check_table(summary), exponent_table("Exponents", self.fits), *self.tables()]
        exhibits = self.exhibits() if figures else []
        title = f"{run.folder}: {label(summary)}"
        return Section(
            title, summary.warnings, self.all_notes(), tables, exhibits, [parameter_table([run])], methods([run])
        )

    def save(self, folder: Path, figures: bool) -> Section:
        """Write the results and the report into a folder, and return the report's section."""
        self.summary.save(folder, self.results(), self.arrays())
        section = self.section(figures)
        write_report(folder, [section])
        return section
