"""The superfluid density against the temperature."""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from torch_sfm.analysis.estimates.grouping import column, temperature_scans, temperatures
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.report.page import Section
from torch_sfm.analysis.report.summary import Summary
from torch_sfm.analysis.report.topic import Topic


class Superfluid(Topic):
    needs = ("superfluid_density",)
    order = 50

    def figures(self) -> Iterator[Exhibit]:
        yield _against_temperature({f"HMC, L = {self.model.L}": [self.summary]})

    @classmethod
    def across_runs(cls, each: Sequence[Self], section: Section) -> None:
        section.exhibits.append(_against_temperature(temperature_scans([topic.summary for topic in each], section)))


def _against_temperature(scans: dict[str, list[Summary]]) -> Exhibit:
    plot = Plot(width=5.5)
    plot.panel("$T$", r"$\rho_s$")
    for index, (label, runs) in enumerate(scans.items()):
        plot.points(label, temperatures(runs), *column(runs, "superfluid_density"), index)
        name = "the paper's form" if index == 0 else f"_the paper's form, {label}"
        paper = column(runs, "superfluid_density_paper")
        plot.points(name, temperatures(runs), *paper, index, fillstyle="none", alpha=0.6)
        name = "free fermions" if index == 0 else f"_free fermions, {label}"
        free = [run.baselines["superfluid_density"] for run in runs]
        plot.points(name, temperatures(runs), free, style=index, fmt="x", markersize=7)
    end = 1.1 * max(temperatures(runs).max() for runs in scans.values())
    plot.line("2T/π", [0, end], [0, 2 * end / np.pi], style=1)
    plot.axes.set_xlim(left=0)
    caption = (
        "The superfluid density. Free fermions have none as L → ∞, so their value shows the finite-size effect. "
        "Only a density that stays above 2T/π as L grows means superconductivity."
    )
    return plot.finish("superfluid_density", caption)
