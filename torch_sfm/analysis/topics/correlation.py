"""The correlation length of the order parameter, and its correlation ratio."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from torch_sfm.analysis.estimates.grouping import by_size, file_name, group
from torch_sfm.analysis.estimates.one_loop import one_loop
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.report.page import Section, Table, with_error
from torch_sfm.analysis.report.topic import Topic
from torch_sfm.statistics import jackknife

_NAMES = ("correlation_length", "correlation_ratio")


def length_and_ratio(at_zero: float, at_first_q: float, size: int) -> np.ndarray:
    """ξ and R from χ(0,0) and χ(0,q₁). There is no ξ unless χ is positive, and peaks at q = 0."""
    if not 0 < at_first_q < at_zero:
        return np.array([math.nan, 1 - at_first_q / at_zero if at_zero > 0 else math.nan])
    length = math.sqrt(at_zero / at_first_q - 1) / (2 * math.sin(math.pi / size))
    return np.array([length, 1 - at_first_q / at_zero])


class Correlation(Topic):
    needs = ("chi", "chi_q1")
    order = 10

    @cached_property
    def measured(self) -> tuple[np.ndarray, np.ndarray]:
        """The means of ξ and R, and their errors."""
        blocks = self.summary.number_blocks(*self.needs)
        return jackknife(lambda chi: length_and_ratio(chi[0], chi[1], self.model.L), blocks)

    @cached_property
    def _baselines(self) -> dict[str, np.ndarray]:
        inverses = {"one_loop": one_loop(self.model).inverse_chi[0], "free": self.model.boson_eigenvalues()[0].numpy()}
        with np.errstate(divide="ignore"):
            return {
                name: length_and_ratio(1 / table[0, 0], (1 / table[0, 1] + 1 / table[1, 0]) / 2, self.model.L)
                for name, table in inverses.items()
            }

    def numbers(self) -> dict[str, Any]:
        columns = dict(zip(("mean", "error"), self.measured, strict=True)) | self._baselines
        return {name: {key: values[index] for key, values in columns.items()} for index, name in enumerate(_NAMES)}

    def tables(self) -> Iterator[Table]:
        rows = [
            [name, with_error(entry["mean"], entry["error"]), f"{entry['one_loop']:.3g}", f"{entry['free']:.3g}"]
            for name, entry in self.numbers().items()
        ]
        yield Table("Correlations of the order parameter", ["", "value", "one loop", "free boson"], rows)

    @classmethod
    def across_runs(cls, each: Sequence[Self], section: Section) -> None:
        topics = {id(topic.summary): topic for topic in each}
        for label, runs in group([topic.summary for topic in each], "L", "r").items():
            if len({run.run.model.r for run in runs}) > 1:
                sizes = {size: [topics[id(run)] for run in same] for size, same in by_size(runs).items()}
                section.exhibits.append(_against_r(label, sizes))


def _against_r(label: str, sizes: dict[int, list[Any]]) -> Exhibit:
    plot = Plot(2)
    for quantity, symbol in enumerate((r"$\xi / L$", r"$R = 1 - \chi(0,q_1) / \chi(0,0)$")):
        plot.panel("$r$", symbol, label)
        for style, (size, topics) in enumerate(sizes.items()):
            scale = 1 / size if quantity == 0 else 1
            mean, error = scale * np.array([topic.measured for topic in topics])[:, :, quantity].T
            plot.points(f"L = {size}", [topic.model.r for topic in topics], mean, error, style, linestyle=":")
    caption = f"The correlation length and ratio at {label}. At a critical point, neither depends on L."
    return plot.finish(f"correlation_{file_name(label)}", caption)
