"""The base of each part of a report, and the search for them."""

import functools
import importlib
import inspect
import pkgutil
from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from types import ModuleType
from typing import Any, Self, TypeVar

from torch_sfm.analysis import topics
from torch_sfm.analysis.estimates.ensemble import Ensemble
from torch_sfm.analysis.estimates.grouping import group
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.report.array_files import LabelledArray
from torch_sfm.analysis.report.page import Section
from torch_sfm.analysis.report.settings import FitSettings
from torch_sfm.analysis.report.tables import Table

_MOST_CURVES = 7  # as many as can be told apart in one figure


class Topic:
    """One part of the report on a run: some tables and figures, and the numbers behind them.

    A subclass names the measurements that it `needs`, and overrides any of the methods. It is used for every run that
    has those. The built-in ones are the files of `torch_sfm/analysis/topics`, and a new file there needs no other edit.
    Yours go to `analyze` as `topics`, or to the command as `--topics file.py`.

    Args:
        summary: The run's `Summary`, or another `Ensemble` if the topic `takes_any_ensemble`.
        settings: The options of the analysis.

    Attributes:
        needs: The names of the numbers and arrays that a run must have.
        gives: The names of its `numbers` that have a `mean` and an `error`, and that `run.until` can therefore take.
        order: Topics appear by rising order.
        takes_any_ensemble: Whether it needs no more than an `Ensemble` offers. It is then also used for each average
            over disorder, and `across_runs` gets that in place of its realisations.
        realisations: For such an average, the same topic of each realisation. It is set after the constructor.
        notes: Sentences that say what could not be done. They appear in the report.
    """

    needs: tuple[str, ...] = ()
    gives: tuple[str, ...] = ()
    order = 100
    takes_any_ensemble = False
    realisations: Sequence[Self] = ()

    def __init__(self, summary: Ensemble, settings: FitSettings) -> None:
        self.summary = summary
        self.settings = settings
        self.model = summary.model
        self.specification = summary.specification
        self.notes: list[str] = []

    @classmethod
    def applies(cls, summary: Ensemble, settings: FitSettings) -> bool:
        """Return whether the topic is used for a run.

        Args:
            summary: The run's averages.
            settings: The options of the analysis.
        """
        return set(cls.needs) <= {*summary.observables, *summary.array_names}

    def numbers(self) -> dict[str, Any]:
        """Return plain data to add to summary.json."""
        return {}

    @functools.cached_property
    def each_run(self) -> Sequence[Self]:
        """The `realisations` of an average, or else only the topic itself."""
        return self.realisations or [self]

    @functools.cached_property
    def data_name(self) -> str:
        """The name of the measured points in a legend."""
        return "average" if self.realisations else "HMC"

    def estimates(self) -> dict[str, tuple[float, float]]:
        """Return the means and errors that get a limit Δτ → 0 and a curve in T: by default, those of `numbers`."""
        entries = {name: entry for name, entry in self.numbers().items() if isinstance(entry, dict)}
        pairs = {name: (entry.get("mean"), entry.get("error")) for name, entry in entries.items()}
        return {name: pair for name, pair in pairs.items() if all(isinstance(part, Real) for part in pair)}  # type: ignore[misc]

    def arrays(self) -> dict[str, LabelledArray]:
        """Return arrays to add to spectra.h5."""
        return {}

    def tables(self) -> Iterable[Table]:
        """Return or yield the tables, which appear in the terminal and on the page."""
        return ()

    def figures(self) -> Iterable[Exhibit]:
        """Return or yield the figures, each from `Plot.finish`."""
        return ()

    @classmethod
    def across_runs(cls, each: Sequence[Self], section: Section) -> None:
        """Add to the common report what several runs show together.

        Args:
            each: The topic of each run that has it.
            section: The common report, with its lists `tables`, `exhibits`, `notes` and `warnings`.
        """


Kind = TypeVar("Kind", bound=Topic)


def temperature_scans(each: Iterable[Kind], section: Section) -> dict[str, list[Kind]]:
    """Group the runs that differ only in β. If there are too many groups for a figure, the longest are kept."""
    groups = group(each, "beta")
    note = f"figures against T show only the {_MOST_CURVES} models that have the most temperatures"
    if len(groups) > _MOST_CURVES and note not in section.notes:
        section.notes.append(note)
    longest = sorted(groups, key=lambda label: -len(groups[label]))[:_MOST_CURVES]
    return {label: groups[label] for label in sorted(longest)}


def draw_realisations(plot: Plot, scan: Sequence[Kind], value: Callable[[Kind], float], style: int) -> None:
    """Draw a number of each realisation faintly, at the temperature of the average that it belongs to."""
    for topic in scan:
        plot.faint([1 / topic.model.beta], [[value(each)] for each in topic.realisations], style, marker=".")


def topics_in(module: ModuleType) -> list[type[Topic]]:
    """Those that the module itself defines."""
    classes = (found for _, found in inspect.getmembers(module, inspect.isclass))
    return [found for found in classes if issubclass(found, Topic) and found.__module__ == module.__name__]


@functools.cache
def built_in_topics() -> tuple[type[Topic], ...]:
    names = [f"{topics.__name__}.{module.name}" for module in pkgutil.iter_modules(topics.__path__)]
    return tuple(topic for name in names for topic in topics_in(importlib.import_module(name)))
