"""The superfluid density against the temperature."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Self

import numpy as np

from torch_sfm.analysis.estimates.ensemble import column
from torch_sfm.analysis.estimates.grouping import size_text
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.report.page import Section
from torch_sfm.analysis.report.topic import Topic, draw_realisations, temperature_scans


class Superfluid(Topic):
    needs = ("superfluid_density",)
    order = 50
    takes_any_ensemble = True

    def figures(self) -> Iterator[Exhibit]:
        yield _against_temperature({f"HMC, {size_text(self.model)}": [self]})

    @classmethod
    def across_runs(cls, each: Sequence[Self], section: Section) -> None:
        section.exhibits.append(_against_temperature(temperature_scans(each, section)))


def _against_temperature(scans: Mapping[str, Sequence[Topic]]) -> Exhibit:
    plot = Plot(width=5.5)
    plot.panel("$T$", r"$\rho_s$")
    for index, (label, scan) in enumerate(scans.items()):
        runs = [topic.summary for topic in scan]
        temperatures = [1 / run.model.beta for run in runs]
        draw_realisations(plot, scan, lambda own: own.summary.observables["superfluid_density"].mean, index)
        plot.points(label, temperatures, *column(runs, "superfluid_density"), index)
        name = "the paper's form" if index == 0 else f"_the paper's form, {label}"
        paper = column(runs, "superfluid_density_paper")
        plot.points(name, temperatures, *paper, index, fillstyle="none", alpha=0.6)
        name = "free fermions" if index == 0 else f"_free fermions, {label}"
        free = [run.baselines["superfluid_density"] for run in runs]
        plot.points(name, temperatures, free, style=index, fmt="x", markersize=7)
    end = 1.1 * max(1 / topic.model.beta for scan in scans.values() for topic in scan)
    plot.line("2T/π", [0, end], [0, 2 * end / np.pi], style=1)
    plot.axes.set_xlim(left=0)
    caption = (
        "The superfluid density. Free fermions have none as L → ∞, so their value shows the finite-size effect. "
        "Only a density that stays above 2T/π as L grows means superconductivity."
    )
    return plot.finish("superfluid_density", caption)
