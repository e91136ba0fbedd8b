"""The current correlator, and the conductivity."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from torch_sfm.analysis.estimates.ensemble import column
from torch_sfm.analysis.estimates.inverse_chi import frequencies
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.report.array_files import LabelledArray
from torch_sfm.analysis.report.page import Section
from torch_sfm.analysis.report.tables import Table, with_error
from torch_sfm.analysis.report.topic import Topic, draw_realisations, temperature_scans
from torch_sfm.statistics import jackknife

_LARGEST_OMEGA = 6  # in the figure
_ASSUMPTION = (
    "The DC estimate β²Λ(β/2)/π is the mean of σ(ω) over about |ω| < 2πT. It is the DC value only if σ(ω) has no "
    "narrower peak. Free fermions have an infinitely narrow one, so a value near theirs is only a lower bound."
)


class Conductivity(Topic):
    needs = ("dc_conductivity", "lambda_xx", "lambda_xx_disconnected", "current_response")
    gives = ("f_sum_rule", "resistivity")
    order = 80
    takes_any_ensemble = True

    @cached_property
    def _conductivity(self) -> LabelledArray:
        """σ(iΩ) = (K − Λxx(iΩ)) / Ω, for Ω > 0."""
        omega = frequencies(self.model)[1:]
        mean, error = (values[1 : len(omega) + 1] / omega for values in self.summary.spectrum("current_response"))
        return LabelledArray(mean, error, {"positive_omega": omega})

    @cached_property
    def _sum_rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Ω σ(iΩ) at the largest Ω, over the diamagnetic term. By the f-sum rule it tends to 1."""
        largest = self.model.n_slices // 2
        blocks = self.summary.blocks("current_response"), self.summary.blocks("lambda_xx")
        return jackknife(lambda response, correlator: (response / (response + correlator))[largest], *blocks)

    def arrays(self) -> dict[str, LabelledArray]:
        return {"conductivity": self._conductivity}

    def numbers(self) -> dict[str, Any]:
        dc = self.summary.observables["dc_conductivity"]
        inverse = 1 / dc.mean if dc.mean > 0 else np.nan
        return {
            "f_sum_rule": {"mean": float(self._sum_rule[0]), "error": float(self._sum_rule[1])},
            "resistivity": {"mean": inverse, "error": dc.error * inverse**2},
        }

    def tables(self) -> Iterator[Table]:
        free = self.summary.baselines
        dc = self.summary.observables["dc_conductivity"]
        first = with_error(self._conductivity.mean[0], self._conductivity.error[0])
        rows = [
            ["β²Λ(β/2)/π: the DC value, if σ(ω) is flat up to 2πT", str(dc), f"{free['dc_conductivity']:.4g}"],
            ["σ(iΩ) at Ω = 2πT", first, f"{free['diamagnetic'] * self.model.beta / (2 * np.pi):.4g}"],
            ["Ω σ(iΩ) / K at the largest Ω; it tends to 1 as Λ decays", with_error(*map(float, self._sum_rule)), "1"],
        ]
        yield Table("Conductivity along x", ["", "value", "free"], rows)

    def figures(self) -> Iterator[Exhibit]:
        free = self.summary.baselines
        omega = frequencies(self.model)
        omega = omega[: max(np.count_nonzero(omega < _LARGEST_OMEGA), 4)]
        plot = Plot(2)
        plot.panel(r"$\Omega$", r"$\Lambda_{xx}(i\Omega)$", plot.sizes(self.model))
        plot.faint(omega, [each.summary.spectrum("lambda_xx")[0][: len(omega)] for each in self.realisations])
        for style, (label, name) in enumerate(
            {self.data_name: "lambda_xx", "disconnected part": self.needs[2]}.items()
        ):
            mean, error = self.summary.spectrum(name)
            plot.points(label, omega, mean[: len(omega)], error[: len(omega)], style)
        conserved = np.where(omega == 0, np.pi * free["dc_conductivity"] / self.model.beta, 0)
        plot.points("free fermions", omega, conserved, style=2, fmt="x")
        plot.panel(r"$\Omega$", r"$\sigma(i\Omega)$", log=True)
        positive = omega[1:]
        plot.faint(positive, [each._conductivity.mean[: len(positive)] for each in self.realisations])
        plot.points(
            self.data_name,
            positive,
            self._conductivity.mean[: len(positive)],
            self._conductivity.error[: len(positive)],
        )
        plot.points("free fermions", positive, free["diamagnetic"] / positive, style=2, fmt="x")
        yield plot.finish("transport", f"The current correlator at q = 0, and the conductivity. {_ASSUMPTION}")

    @classmethod
    def across_runs(cls, each: Sequence[Self], section: Section) -> None:
        plot = Plot(width=5.5)
        plot.panel("$T$", r"$\beta^2 \Lambda_{xx}(\beta/2) / \pi$")
        for index, (label, scan) in enumerate(temperature_scans(each, section).items()):
            runs = [topic.summary for topic in scan]
            temperatures = [1 / run.model.beta for run in runs]
            draw_realisations(plot, scan, lambda own: own.summary.observables["dc_conductivity"].mean, index)
            plot.points(label, temperatures, *column(runs, "dc_conductivity"), index)
            name = "free fermions" if index == 0 else f"_free fermions, {label}"
            free = [run.baselines["dc_conductivity"] for run in runs]
            plot.points(name, temperatures, free, style=index, fmt="x", markersize=7)
        plot.axes.set_xlim(left=0)
        section.exhibits.append(plot.finish("dc_conductivity", _ASSUMPTION))
