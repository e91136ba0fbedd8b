"""The limit Δτ → 0 of all that has been found at several time steps."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from torch_sfm.analysis.estimates.checks import POOR_FIT
from torch_sfm.analysis.estimates.findings import Findings, columns
from torch_sfm.analysis.estimates.grouping import by_value, file_name
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.fits.time_step import extrapolate, limits_of_entries
from torch_sfm.analysis.report.array_files import LabelledArray
from torch_sfm.analysis.report.page import Section
from torch_sfm.analysis.report.tables import Table, with_error
from torch_sfm.observables import Identity

_DRAWN = ("r_at_target", "crossing_r", "z", "z_delta", "delta", "chi", "phi2", "density_x")  # the first that exist
_PANELS = 3
_DIGITS = 8  # two frequencies, or two times, that agree to so many decimals are the same


def _on_shared_axes(arrays: Sequence[LabelledArray]) -> list[LabelledArray]:
    """Keep the frequencies, times and places that all of these arrays have. It is empty if there are none."""
    for position, name in enumerate(arrays[0].axes):
        if arrays[0].axes[name] is None:
            continue
        coordinates = [np.round(array.axes[name], _DIGITS) for array in arrays]  # type: ignore[arg-type]
        shared = reduce(np.intersect1d, coordinates)
        places = [np.intersect1d(own, shared, return_indices=True)[1] for own in coordinates]
        arrays = [
            LabelledArray(mean.take(kept, position), error.take(kept, position), axes | {name: shared})
            for (mean, error, axes), kept in zip(arrays, places, strict=True)
        ]
    is_usable = len({array.mean.shape for array in arrays}) == 1 and arrays[0].mean.size > 0
    return list(arrays) if is_usable else []


class Limits:
    """The limits of one model.

    Args:
        label: Its name.
        series: Its findings, which differ only in Δτ.

    Attributes:
        fits: The line of each number.
    """

    def __init__(self, label: str, series: Sequence[Findings]) -> None:
        self.label = label
        self._series = [findings for findings in series if findings.numbers]  # a run may not have begun
        self._power = series[0].model.slices.error_order
        self._columns = columns(series, "dtau")
        self.fits = {name: extrapolate(self._power, *rows) for name, rows in self._columns.items()}

    def arrays(self) -> dict[str, LabelledArray]:
        """Return the limit of each array, entry by entry. Its axes are in rising order."""
        each = [findings.arrays() for findings in self._series]
        steps = np.array([findings.model.dtau for findings in self._series])
        limits = {}
        for name in each[0] if len(set(steps)) > 1 else ():
            is_wanted = name not in Identity.gives and all(name in own for own in each)
            if is_wanted and (arrays := _on_shared_axes([own[name] for own in each])):
                means, errors, axes = zip(*arrays, strict=True)
                mean, error = limits_of_entries(self._power, steps, np.array(means), np.array(errors))
                limits[name] = LabelledArray(mean, error, axes[0])
        return limits

    def _figure(self) -> Exhibit:
        names = [name for name in _DRAWN if name in self.fits][:_PANELS] or list(self.fits)[:1]
        plot = Plot(len(names), width=3.8)
        for name in names:
            fit, (steps, means, errors) = self.fits[name], self._columns[name]
            x = steps**fit.power
            plot.panel("Δτ" if fit.power == 1 else "Δτ²", name)
            plot.points("runs", x, means, errors)
            plot.line("_fit", [0, max(x)], [fit.mean, fit.mean + fit.slope * max(x)], style=1)
            plot.points("Δτ → 0", 0, fit.mean, fit.error, style=1)
        return plot.finish(f"time_step_{file_name(self.label)}", f"The limit of a small time step, at {self.label}.")

    def add_to(self, section: Section) -> None:
        """Add a table, a figure and any warning to a report."""
        label, power, steps = self.label, self._power, by_value(self._series, "dtau")
        rows = [
            [name, with_error(fit.mean, fit.error), f"{fit.chi_squared:.1f} / {fit.degrees_of_freedom}"]
            for name, fit in self.fits.items()
        ]
        title = f"Δτ → 0 at {label}: a line in {'Δτ' if power == 1 else 'Δτ²'} through {', '.join(map(str, steps))}"
        header = ["", "limit", "χ² / degrees of freedom"]
        section.tables.append(Table(title, header, rows, name=f"time_step_{file_name(label)}"))
        section.exhibits.append(self._figure())
        least_probability = POOR_FIT / len(self.fits)  # among many fits, one is poor by chance
        if len(steps) == 2:
            section.notes.append(f"{label}: two time steps cannot show whether the line holds; add a third")
        elif poor := [name for name, fit in self.fits.items() if fit.probability < least_probability]:
            section.warnings.append(
                f"{label}: {', '.join(poor)} do not follow a line in Δτ^{power}, so their limits are off by more "
                "than their errors. Leave out the largest model.dtau, and add a smaller one"
            )
