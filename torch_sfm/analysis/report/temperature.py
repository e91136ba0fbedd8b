"""All that has been found at several temperatures, as curves, and the power laws of transport."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from torch_sfm.analysis.estimates.findings import Findings, columns
from torch_sfm.analysis.estimates.grouping import file_name
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.fits.temperature import PowerOfT, power_of_temperature
from torch_sfm.analysis.report.page import Section
from torch_sfm.analysis.report.tables import Table, with_error
from torch_sfm.errors import CannotFitError

# The estimates that get a power law, by the start of their names, and the axis on which they are drawn.
_POWER_LAWS = {
    "resistivity": r"resistivity $\rho$",
    "scattering_rate": r"scattering rate $-\mathrm{Im}\,\Sigma(i\pi T)$",
}
_MOST_CURVES = 6


class Curves:
    """The estimates of one model against the temperature.

    Args:
        label: Its name.
        series: Its findings, which differ only in β.

    Attributes:
        curves: Three rows for each estimate: the rising temperatures, its means and its errors.
        power_laws: The fits of the resistivity and of the scattering rates.
    """

    def __init__(self, label: str, series: Sequence[Findings]) -> None:
        self.label = label
        self.curves = {
            name: np.array([1 / rows[0], *rows[1:]])[:, ::-1] for name, rows in columns(series, "beta").items()
        }
        self.power_laws: dict[str, PowerOfT] = {}
        self._notes = []
        for name in self._named(*_POWER_LAWS):
            try:
                self.power_laws[name] = power_of_temperature(*self.curves[name])
            except CannotFitError as error:
                self._notes.append(f"{label}: no power law of {name}, since {error}")

    def _named(self, *starts: str) -> list[str]:
        return [name for name in self.curves if name.startswith(starts)]

    def as_dict(self) -> dict[str, Any]:
        """Return its part of temperature.json."""
        found = {name: dict(zip(("T", "mean", "error"), rows, strict=True)) for name, rows in self.curves.items()}
        return found | {name: found[name] | {"power_law": asdict(fit)} for name, fit in self.power_laws.items()}

    def _tables(self) -> tuple[Table, Table]:
        temperatures = sorted({T for rows in self.curves.values() for T in rows[0]})
        values = []
        for name, rows in self.curves.items():
            known = {T: with_error(mean, error) for T, mean, error in rows.T}
            values.append([name, *(known.get(T, "-") for T in temperatures)])
        laws = []
        for name, fit in self.power_laws.items():
            more = [with_error(*pair) for pair in fit.with_residual.values()] if fit.with_residual else ["-", "-"]
            quality = f"{fit.chi_squared:.1f} / {fit.degrees_of_freedom}"
            laws.append([name, with_error(fit.power, fit.power_error), quality, *more])
        header = ["", "p in a·T^p", "χ² / degrees of freedom", "c in c + a·T^p", "its p"]
        stem = file_name(self.label)
        return (
            Table(
                f"Against T at {self.label}", ["", *(f"T = {T:.4g}" for T in temperatures)], values, f"against_T_{stem}"
            ),
            Table(f"Power laws at {self.label}", header, laws, f"power_laws_{stem}"),
        )

    def _figure(self, starts: Sequence[str]) -> Exhibit:
        plot = Plot(len(starts))
        for start in starts:
            plot.panel("$T$", _POWER_LAWS[start], log=True)
            names = sorted(self._named(start), key=lambda name: name[-1])  # the first spot of each kind comes first
            for style, name in enumerate(names[:_MOST_CURVES]):
                temperatures, means, errors = self.curves[name]
                legend = name.removeprefix(start).replace("_", " ").strip() or name
                if fit := self.power_laws.get(name):
                    legend += f": power {with_error(fit.power, fit.power_error)}"
                    plot.line(f"_fit, {name}", temperatures, fit.amplitude * temperatures**fit.power, style=style)
                plot.points(legend, temperatures, means, errors, style)
        caption = f"Transport against the temperature at {self.label}. The lines are fitted power laws."
        return plot.finish(f"power_laws_{file_name(self.label)}", caption)

    def add_to(self, section: Section) -> None:
        """Add the tables and the figure to a report. The long table of all curves is not printed."""
        values, laws = self._tables()
        section.appendix.append(values)
        section.tables.append(laws)
        section.notes += self._notes
        if starts := [start for start in _POWER_LAWS if any(name.startswith(start) for name in self.power_laws)]:
            section.exhibits.append(self._figure(starts))
