"""A run together with its analysis."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from torch_sfm.analysis import FitSettings, InverseChi, LabelledArray, Summary, Topic
from torch_sfm.analysis.fits.exponents import Exponent, all_exponents
from torch_sfm.analysis.report.single_run import RunAnalysis
from torch_sfm.errors import require, suggestion
from torch_sfm.statistics import Estimate
from torch_sfm.storage import Run
from torch_sfm.storage.export import to_xarray


class _Exponents(dict[str, Exponent]):
    """A dictionary that says why an exponent is missing."""

    notes: list[str]

    def __missing__(self, name: str) -> Exponent:
        raise KeyError("; ".join([f"there is no exponent {name}", *self.notes]))


class Result:
    """A run with its averages, fits and figures. Each is worked out when it is first asked for.

    `sample` and `measure` return one. `result["chi"]` is a number with its error, and `result["susceptibility"]` an
    array with its errors and axes. Printing a result shows its tables and warnings.

    Args:
        run: A run, or the folder of one.
        settings: The fits' windows, and how the chains are cut.
        topics: Parts of the report of your own.

    Attributes:
        run: The samples.
        summary: The averages.
    """

    def __init__(
        self,
        run: Run | str | Path,
        settings: FitSettings = FitSettings(),  # noqa: B008
        topics: Iterable[type[Topic]] = (),
    ) -> None:
        self.run = (run if isinstance(run, Run) else Run(run)).without_first(settings.discard)
        self.settings = settings
        self.topics = tuple(topics)
        self.summary = Summary(self.run, settings.block_length)

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the run is pickled or copied, since all else follows from it. One on disk still needs its folder."""
        return type(self), (self.run, self.settings, self.topics)

    def __repr__(self) -> str:
        return self._analysis.section(figures=False).text()

    def __getitem__(self, name: str) -> Estimate | LabelledArray:
        if name in self.summary.observables:
            return self.summary.observables[name]
        if name in self.run.array_names:
            return LabelledArray(*self.summary.spectrum(name), self.run.axes(name))
        derived = self._derived
        if name not in derived:
            raise KeyError(f"the result has no {name}: {suggestion(str(name), self.keys())}")
        return derived[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def keys(self) -> list[str]:
        """Return the names of all numbers and arrays."""
        return [*self.summary.observables, *self.run.array_names, *self._derived]

    @cached_property
    def _analysis(self) -> RunAnalysis:
        return RunAnalysis(self.summary, self.settings, self.topics)

    @cached_property
    def _derived(self) -> dict[str, Estimate | LabelledArray]:
        """The numbers and the arrays that the analysis makes from the measured ones."""
        numbers = {
            name: Estimate(float(entry["mean"]), float(entry["error"]))
            for name, entry in self._analysis.results().items()
            if isinstance(entry, dict) and {"mean", "error"} <= entry.keys()
        }
        return {**numbers, **self._analysis.arrays()}

    @property
    def warnings(self) -> list[str]:
        """Sentences that say which results cannot be trusted, and what to do about it."""
        return self.summary.warnings

    @property
    def inverse_chi(self) -> InverseChi:
        """χ⁻¹ − χ⁻¹(0,0) against frequency and momentum, with errors."""
        chi = self._analysis.chi
        require(chi is not None, "χ⁻¹ needs a run that measured the susceptibility")
        assert chi is not None
        return chi

    @property
    def exponents(self) -> dict[str, Exponent]:
        """`delta`, `z_delta`, `z` and `eta`, as far as the lattice allows them."""
        exponents = _Exponents(all_exponents(self._analysis.fits))
        exponents.notes = [note for note in self._analysis.notes if note.startswith("no fit")]
        return exponents

    @cached_property
    def numbers(self) -> dict[str, Any]:
        """All that summary.json would hold, as plain data."""
        return self.summary.as_dict() | self._analysis.results()

    @cached_property
    def figures(self) -> dict[str, Figure]:
        """The report's figures by name, as matplotlib figures."""
        return {exhibit.name: exhibit.figure for exhibit in self._analysis.exhibits()}

    def save(self, folder: str | Path) -> Path:
        """Write the report, its figures, summary.json and spectra.h5, and return the path of the report.

        Args:
            folder: Where to write them. The samples themselves are not written.
        """
        target = Path(folder).expanduser()
        self._analysis.save(target, figures=True)
        return target / "report.html"

    def to_xarray(self) -> Any:
        """Return what `Run.to_xarray` does, and in it also the arrays that the analysis derives."""
        return to_xarray(self.run, self.settings.block_length, self._analysis.arrays())

    def to_arviz(self) -> Any:
        """Return what `Run.to_arviz` does."""
        return self.run.to_arviz()

    def to_pyerrors(self) -> dict[str, Any]:
        """Return what `Run.to_pyerrors` does."""
        return self.run.to_pyerrors()
