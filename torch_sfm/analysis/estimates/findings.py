"""Named estimates together with the model that they belong to, whatever analysis has made them."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from torch_sfm.analysis.estimates.grouping import HasModel, by_value, group


class Findings:
    """What one analysis has found. Those that differ only in Δτ give a limit, and those that differ in β a curve.

    Args:
        subject: Anything that has the model.
        spanned: The parameters over which the analysis ran, as L and r for a crossing. They do not name its model.
        numbers: It returns the mean and the error of each estimate, and is called only if they are needed.
        arrays: It returns the labelled arrays likewise.
    """

    def __init__(
        self,
        subject: HasModel,
        spanned: tuple[str, ...],
        numbers: Callable[[], Mapping[str, tuple[Any, Any]]],
        arrays: Callable[[], Mapping[str, Any]] = dict,
    ) -> None:
        self.model = subject.model
        self.specification = subject.specification
        self.spanned = spanned
        self._numbers = numbers
        self.arrays = arrays

    @cached_property
    def numbers(self) -> dict[str, tuple[float, float]]:
        """The estimates that have a value and an error."""
        pairs = {name: (float(mean), float(error)) for name, (mean, error) in self._numbers().items()}
        return {name: pair for name, pair in pairs.items() if all(map(math.isfinite, pair))}


def series_along(findings: Iterable[Findings], parameter: str) -> Iterator[tuple[str, list[Findings]]]:
    """Yield the label and the members of each group that differs only in one parameter, and does differ in it."""
    by_span: dict[tuple[str, ...], list[Findings]] = {}
    for each in findings:
        if parameter not in each.spanned:
            by_span.setdefault(each.spanned, []).append(each)
    for spanned, alike in by_span.items():
        for label, series in group(alike, parameter, *spanned).items():
            if len(by_value(series, parameter)) > 1:
                yield label, series


def columns(series: Sequence[Findings], parameter: str) -> dict[str, np.ndarray]:
    """Return three rows for each estimate that exists at several values of a parameter: those, means and errors."""
    found: dict[str, list[tuple[float, ...]]] = {}
    for each in series:
        for name, pair in each.numbers.items():
            found.setdefault(name, []).append((getattr(each.model, parameter), *pair))
    return {name: np.array(rows).T for name, rows in found.items() if len({row[0] for row in rows}) > 1}
