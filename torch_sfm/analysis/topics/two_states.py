"""The free energy of the order, and the weights of its two states, from a run with a bias."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from torch_sfm.analysis.estimates.ensemble import Ensemble
from torch_sfm.analysis.estimates.two_states import FEWEST_PASSAGES, States
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.report.array_files import LabelledArray
from torch_sfm.analysis.report.settings import FitSettings
from torch_sfm.analysis.report.summary import Summary
from torch_sfm.analysis.report.tables import Table
from torch_sfm.analysis.report.topic import Topic
from torch_sfm.statistics import Estimate

_MEANINGS = {
    "disordered_weight": "weight of the disordered state",
    "ordered_weight": "weight of the ordered state",
    "r_equal_weights": "r at which they weigh the same",
    "barrier": "barrier between them there",
}


class TwoStates(Topic):
    needs = ("chi",)
    gives = tuple(_MEANINGS)
    order = 6
    summary: Summary

    @classmethod
    def applies(cls, summary: Ensemble, settings: FitSettings) -> bool:
        return summary.run.is_biased and super().applies(summary, settings)

    @cached_property
    def _states(self) -> States:
        return States(self.summary)

    @property
    def _verdict(self) -> str:
        if self._states.passages < FEWEST_PASSAGES:
            return "unknown"
        return "two" if self._states.well else "one"

    @cached_property
    def _estimates(self) -> dict[str, Estimate]:
        states, well = self._states, self._states.well
        if well is None or self._verdict == "unknown":
            return {}
        ordered = states.ordered_weight(well)
        values = Estimate(1 - ordered.mean, ordered.error), ordered, states.equal_weights(well), states.barrier(well)
        return dict(zip(_MEANINGS, values, strict=True))

    def numbers(self) -> dict[str, Any]:
        well = self._states.well
        places = {"disordered_order": well.low, "top_order": well.top, "ordered_order": well.high} if well else {}
        estimates = {name: {"mean": each.mean, "error": each.error} for name, each in self._estimates.items()}
        return estimates | {"states": {"count": self._verdict, "passages": self._states.passages, **places}}

    def arrays(self) -> dict[str, LabelledArray]:
        states = self._states
        return (
            {"free_energy": LabelledArray(*states.free_energy, {"order": states.centres})}
            if states.has_histogram
            else {}
        )

    def tables(self) -> Iterator[Table]:
        rows = [[_MEANINGS[name], str(estimate)] for name, estimate in self._estimates.items()]
        if self._verdict != "two":
            rows.append(["weights", "one state has all" if self._verdict == "one" else "unknown: too few passages"])
        if well := self._states.well:
            rows.append(["order s of each state", f"{well.low:.3g}, {well.high:.3g}"])
        yield Table("States of the order", ["", "value"], [*rows, ["passages", str(self._states.passages)]])

    def figures(self) -> Iterator[Exhibit]:
        states = self._states
        if not states.has_histogram:
            return
        plot = Plot()
        plot.panel(r"order $s = |\overline{\varphi}|$", r"free energy $F = -\log P(s)$", Plot.sizes(self.model))
        plot.points(f"r = {self.model.r:g}", states.centres, *states.free_energy, linestyle="-")
        if states.well:
            plot.axes.axvline(states.well.top, color="0.6", linestyle=":", label="border between the states")
        caption = f"The free energy of the order, with the bias removed. The chains made {states.passages} passages."
        if self._verdict == "unknown":
            caption += " These are too few, so the heights of distant parts are unknown, whatever their error bars."
        yield plot.finish("free_energy", caption)
