"""The averages of a run at its targets, beside those of the model that it sampled."""

from collections.abc import Iterator
from typing import Any

from torch_sfm.analysis.estimates.ensemble import Ensemble
from torch_sfm.analysis.report.array_files import LabelledArray
from torch_sfm.analysis.report.settings import FitSettings
from torch_sfm.analysis.report.tables import Table
from torch_sfm.analysis.report.topic import Topic


class Target(Topic):
    order = 5

    @classmethod
    def applies(cls, summary: Ensemble, settings: FitSettings) -> bool:
        return bool(summary.specification.target_ratio or summary.specification.target_density)

    @property
    def _is_reweighted(self) -> bool:
        return self.summary.reported is not self.summary

    def _tuned(self) -> dict[str, float]:
        tuned = {"r": self.model.r} if self.specification.target_ratio else {}
        if self.specification.target_density:
            tuned |= {f"mu_{name}": band.mu for name, band in zip("xy", self.model.band_pair, strict=True)}
        return tuned

    def numbers(self) -> dict[str, Any]:
        wanted = {"correlation_ratio": self.specification.target_ratio, "density": self.specification.target_density}
        numbers: dict[str, Any] = {"target": wanted | {"sampled_at": self._tuned()}}
        if self._is_reweighted:
            observables = self.summary.reported.observables.items()
            numbers["at_target"] = {name: {"mean": each.mean, "error": each.error} for name, each in observables}
        return numbers

    def arrays(self) -> dict[str, LabelledArray]:
        if not (self._is_reweighted and "susceptibility" in self.summary.array_names):
            return {}
        chi = LabelledArray(*self.summary.reported.spectrum("susceptibility"), self.summary.run.axes("susceptibility"))
        return {"susceptibility_at_target": chi}

    def tables(self) -> Iterator[Table]:
        yield Table(
            "The model at the end of the warm-up",
            ["", "value"],
            [[key, f"{value:.6g}"] for key, value in self._tuned().items()],
        )
        if self._is_reweighted:
            rows = [[name, str(each)] for name, each in self.summary.reported.observables.items()]
            title = (
                f"Reweighted to the correlation ratio {self.specification.target_ratio:g}, as χ⁻¹ and the exponents are"
            )
            yield Table(title, ["", "value"], rows)
