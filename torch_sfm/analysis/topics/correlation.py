"""The correlation length of the order parameter, and its correlation ratio."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from torch_sfm.analysis.estimates.grouping import by_value, file_name, group
from torch_sfm.analysis.estimates.one_loop import one_loop
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.report.page import Section
from torch_sfm.analysis.report.tables import Table, with_error
from torch_sfm.analysis.report.topic import Topic
from torch_sfm.statistics import Blocks, jackknife

_SYMBOLS = {
    "correlation_length": r"$\xi / L$",
    "correlation_length_x": r"$\xi_x / L$",
    "correlation_length_y": r"$\xi_y / L$",
    "correlation_ratio": r"$R = 1 - \chi(0,q_1) / \chi(0,0)$",
}


def correlation_length(at_zero: float, at_first_q: float, size: int) -> float:
    """Return ξ from χ(0,0) and χ(0,q₁) along an axis. There is none unless χ is positive, and peaks at q = 0."""
    if not 0 < at_first_q < at_zero:
        return math.nan
    return math.sqrt(at_zero / at_first_q - 1) / (2 * math.sin(math.pi / size))


def correlation_ratio(at_zero: float, at_first_q: float) -> float:
    return 1 - at_first_q / at_zero if at_zero > 0 else math.nan


class Correlation(Topic):
    """A square has one length, from the mean `chi_q1` of both axes. If x and y are unlike, each has its own."""

    needs = ("chi", "chi_q1")
    gives = tuple(_SYMBOLS)
    order = 10
    takes_any_ensemble = True

    def _of_mean(self, chi: np.ndarray) -> dict[str, float]:
        """Return what follows from χ(0,0) and the mean of χ(0,q₁) over both axes."""
        length = {"correlation_length": correlation_length(chi[0], chi[1], self.model.L)}
        return (length if self.model.lattice.has_swap else {}) | {"correlation_ratio": correlation_ratio(*chi)}

    def _of_each_axis(self, static: np.ndarray) -> dict[str, float]:
        """Return what follows from χ(0,q) over qx and qy."""
        return {
            "correlation_length_x": correlation_length(static[0, 0], static[1, 0], self.model.L),
            "correlation_length_y": correlation_length(static[0, 0], static[0, 1], self.model.Ly),
        }

    @cached_property
    def measured(self) -> dict[str, tuple[float, float]]:
        """The mean and the error of each length, and of the ratio."""
        found = _estimates(self._of_mean, self.summary.number_blocks(*self.needs))
        if self.summary.symmetries.swap:
            return found
        if "susceptibility" not in self.summary.array_names:
            self.notes.append(
                "no correlation length for each axis: x and y may differ, so it needs observables.susceptibility"
            )
            return found
        static = self.summary.quarter_blocks("susceptibility").map(lambda chi: chi[0])
        return _estimates(self._of_each_axis, static) | found

    @cached_property
    def _baselines(self) -> dict[str, dict[str, float]]:
        inverses = {"one_loop": one_loop(self.model).inverse_chi[0], "free": self.model.boson_eigenvalues()[0].numpy()}
        with np.errstate(divide="ignore"):
            statics = {name: 1 / table for name, table in inverses.items()}
        return {
            name: self._of_each_axis(chi) | self._of_mean(np.array([chi[0, 0], (chi[0, 1] + chi[1, 0]) / 2]))
            for name, chi in statics.items()
        }

    def numbers(self) -> dict[str, Any]:
        return {
            name: {"mean": mean, "error": error} | {key: values[name] for key, values in self._baselines.items()}
            for name, (mean, error) in self.measured.items()
        }

    def tables(self) -> Iterator[Table]:
        rows = [
            [name, with_error(entry["mean"], entry["error"]), f"{entry['one_loop']:.3g}", f"{entry['free']:.3g}"]
            for name, entry in self.numbers().items()
        ]
        yield Table("Correlations of the order parameter", ["", "value", "one loop", "free boson"], rows)

    @classmethod
    def across_runs(cls, each: Sequence[Self], section: Section) -> None:
        for label, scan in group(each, "L", "r").items():
            if len(by_value(scan, "r")) > 1:
                section.exhibits.append(_against_r(label, scan))


def _estimates(function: Callable[[np.ndarray], dict[str, float]], blocks: Blocks) -> dict[str, tuple[float, float]]:
    means, errors = jackknife(lambda mean: np.array(list(function(mean).values())), blocks)
    return {name: (mean, error) for name, mean, error in zip(function(blocks.mean), means, errors, strict=True)}


def _against_r(label: str, scan: Sequence[Correlation]) -> Exhibit:
    names = [name for name in _SYMBOLS if all(name in topic.measured for topic in scan)]
    plot = Plot(len(names))
    for name in names:
        plot.panel("$r$", _SYMBOLS[name], label)
        for style, (size, topics) in enumerate(by_value(scan, "L").items()):
            scale = 1 if name == "correlation_ratio" else 1 / size
            mean, error = scale * np.array([topic.measured[name] for topic in topics]).T
            for topic in topics:
                each = [[scale * own.measured[name][0]] for own in topic.realisations if name in own.measured]
                plot.faint([topic.model.r], each, style, marker=".")
            plot.points(f"L = {size}", [topic.model.r for topic in topics], mean, error, style, linestyle=":")
    caption = f"The correlation length and ratio at {label}. At a critical point, neither depends on L."
    return plot.finish(f"correlation_{file_name(label)}", caption)
