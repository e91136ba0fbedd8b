"""A figure that keeps a table of all that is drawn on it."""

import csv
import io
import math
import string
import textwrap
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from matplotlib.transforms import ScaledTranslation
from numpy.typing import ArrayLike

from torch_sfm.analysis.estimates.grouping import size_text
from torch_sfm.model import SpinFermionModel
from torch_sfm.storage.files import is_ours, require_free, write_atomically, writing

_HEADER = ["panel", "series", "x", "y", "error", "value"]
_MATH = MathTextParser("path")
_MARKERS = "os^Dv<>ph"
_DASHES = ("-", "--", "-.", ":")
_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # Okabe and Ito's
_HEIGHT = 3.6  # inches, without the legend
_LEGEND_ROW = 0.17  # inches
_CHARACTER = 0.06  # the inches that one character of a legend takes
_LEGEND_HANDLE = 0.6  # the inches of a legend's symbol, with the gaps around it


@dataclass(frozen=True)
class Exhibit:
    """A finished figure, as `Plot.finish` returns it.

    Args:
        name: The name of its files.
        caption: What it shows.
        figure: The matplotlib figure.
        csv: All that is drawn on it, as a table.
    """

    name: str
    caption: str
    figure: Figure = field(repr=False)
    csv: bytes = field(repr=False)

    @cached_property
    def png(self) -> bytes:
        """The figure as a picture."""
        buffer = io.BytesIO()
        self.figure.savefig(buffer, format="png", dpi=150)
        self.figure.set_layout_engine("none")  # the layout is slow, and need not be found again
        return buffer.getvalue()

    @cached_property
    def pdf(self) -> bytes:
        """The figure for print."""
        buffer = io.BytesIO()
        self.figure.savefig(buffer, format="pdf", dpi=300, metadata={"CreationDate": None})
        return buffer.getvalue()

    def save(self, folder: Path) -> None:
        """Write the figure as PNG, PDF and CSV.

        Args:
            folder: Where to write them.
        """
        # The table comes first, since it marks the pictures as ours.
        paths = {suffix: Path(folder) / f"{self.name}.{suffix}" for suffix in ("csv", "png", "pdf")}
        for path in paths.values():
            require_free(path)
        for suffix, path in paths.items():
            write_atomically(path, getattr(self, suffix))


class _Figure(Figure):
    """A figure that a notebook shows even though pyplot has not been imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def remove_exhibits(folder: Path) -> None:
    """Remove the figures that were saved here before. The header of their tables tells them from the user's own."""
    with writing(folder):
        for table in filter(is_ours, folder.glob("*.csv")):
            for suffix in (".png", ".pdf", ".csv"):
                table.with_suffix(suffix).unlink(missing_ok=True)


def _is_valid_math(text: str) -> bool:
    """Return whether matplotlib can draw a text in which $ starts and ends mathematics."""
    try:
        for line in text.splitlines():
            _MATH.parse(line)
    except ValueError:
        return False
    return True


class Plot:
    """A figure with panels side by side. `panel` opens the next one, and the other methods draw on it.

    All that is drawn is also kept as a table. Legends stand below the panels, so that they never cover the data.

    Args:
        panels: How many panels there will be.
        width: The width of each, in inches.

    Attributes:
        figure: The matplotlib figure.
        axes: The matplotlib axes of the open panel.

    Examples:
        >>> plot = Plot()
        >>> plot.panel("x", "y")
        >>> plot.points("data", [1, 2], [3.0, 4.0], error=[0.1, 0.1])
        >>> plot.finish("mine", "What it shows.")
        Exhibit(name='mine', caption='What it shows.')
    """

    axes: Axes

    def __init__(self, panels: int = 1, width: float = 4.6) -> None:
        self.figure: Figure = _Figure(figsize=(width * panels, _HEIGHT), layout="constrained")
        self._n_panels = panels
        self._opened: list[Axes] = []
        self._rows = [_HEADER]

    def panel(self, xlabel: str, ylabel: str, title: str = "", log: bool = False) -> None:
        """Open the next panel.

        Args:
            xlabel: The name of its horizontal axis.
            ylabel: The name of its vertical axis.
            title: The text above it.
            log: Whether both axes are logarithmic.
        """
        self.axes = self.figure.add_subplot(1, self._n_panels, len(self._opened) + 1, xlabel=xlabel, ylabel=ylabel)
        self._opened.append(self.axes)
        letters = int(self.figure.get_figwidth() / self._n_panels / _CHARACTER * 0.65)  # a title's are wider
        self.axes.set_title(title if "$" in title else textwrap.fill(title, letters), fontsize=10)
        self.axes.tick_params(which="both", direction="in", top=True, right=True)
        if log:
            self.axes.set(xscale="log", yscale="log")
            for axis in (self.axes.xaxis, self.axes.yaxis):
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                axis.set_major_formatter(StrMethodFormatter("{x:g}"))
                axis.set_minor_formatter(NullFormatter())

    @staticmethod
    def sizes(model: SpinFermionModel) -> str:
        """Return a title that names a model's sizes.

        Args:
            model: The model.
        """
        return f"{size_text(model)}, β = {model.beta:g}"

    def _record(self, label: str, *columns: ArrayLike) -> None:
        panel = string.ascii_lowercase[len(self._opened) - 1]
        for row in zip(*(array.ravel().tolist() for array in np.broadcast_arrays(*columns)), strict=True):
            numbers = ["" if math.isnan(value) else f"{value:.8g}" for value in row]
            unused = [""] * (len(_HEADER) - 2 - len(numbers))
            self._rows.append([panel, label.lstrip("_"), *numbers, *unused])

    def _drawable(self, y: ArrayLike) -> np.ndarray:
        values = np.asarray(y, float)
        return np.where(values > 0, values, np.nan) if self.axes.get_yscale() == "log" else values

    def points(
        self, label: str, x: ArrayLike, y: ArrayLike, error: ArrayLike = np.nan, style: int = 0, **more: Any
    ) -> None:
        """Draw points with error bars.

        Args:
            label: Their name. One that starts with _ stays out of the legend.
            x: Their horizontal places.
            y: Their values.
            error: The errors of `y`.
            style: Each number has a marker and a colour of its own.
            **more: Further arguments of matplotlib's `errorbar`.
        """
        self._record(label, x, y, error)
        look: dict[str, Any] = {
            "fmt": _MARKERS[style % len(_MARKERS)],
            "color": _COLOURS[style % len(_COLOURS)],
            "markersize": 4,
        }
        bars = None if np.isnan(error).all() else np.nan_to_num(error)
        self.axes.errorbar(x, self._drawable(y), bars, label=label, elinewidth=0.8, **look | more)

    def line(
        self, label: str, x: ArrayLike, y: ArrayLike, error: ArrayLike = np.nan, style: int = 0, **more: Any
    ) -> None:
        """Draw a line, with its error as a band.

        Args:
            label: Its name. One that starts with _ stays out of the legend.
            x: The horizontal places.
            y: The values.
            error: The errors of `y`.
            style: Each number has a dash and a colour of its own.
            **more: Further arguments of matplotlib's `plot`.
        """
        self._record(label, x, y, error)
        look: dict[str, Any] = {
            "linestyle": _DASHES[style % len(_DASHES)],
            "color": _COLOURS[style % len(_COLOURS)],
            "linewidth": 1.2,
        }
        (drawn,) = self.axes.plot(x, self._drawable(y), label=label, **look | more)
        if not np.isnan(error).all():
            self.axes.fill_between(x, np.subtract(y, error), np.add(y, error), color=drawn.get_color(), alpha=0.2, lw=0)

    def map(
        self,
        label: str,
        axis: np.ndarray,
        values: np.ndarray,
        error: ArrayLike = np.nan,
        y_axis: np.ndarray | None = None,
        **more: Any,
    ) -> QuadMesh:
        """Draw a table in colours, and return what `figure.colorbar` takes.

        Args:
            label: Its name in the CSV file.
            axis: The places along x.
            values: The table, over x and then y.
            error: Its errors, which go only into the CSV file.
            y_axis: The places along y, if they are not those along x.
            **more: Further arguments of matplotlib's `pcolormesh`.
        """
        y_axis = axis if y_axis is None else y_axis
        self._record(label, axis[:, None], y_axis, error, values)
        self.axes.set_aspect("equal")
        return self.axes.pcolormesh(axis, y_axis, values.T, rasterized=True, **more)

    def shade_window(self, x: np.ndarray) -> None:
        """Shade the window of a fit.

        Args:
            x: The places of the fitted points, in rising order.
        """
        if len(x) > 1:
            is_named = "fit window" in self.axes.get_legend_handles_labels()[1]
            self.axes.axvspan(x[0], x[-1], color="0.92", zorder=0, label="_fit window" if is_named else "fit window")

    def _add_legends(self) -> None:
        """Put each panel's legend below it, unless it repeats that of the panel before, and make room for them."""
        panel_width = self.figure.get_figwidth() / self._n_panels
        most_rows = 0
        previous: list[str] = []
        for axes in self._opened:
            handles, labels = axes.get_legend_handles_labels()
            letters = int((0.85 * panel_width - _LEGEND_HANDLE) / _CHARACTER)
            labels = [label if "$" in label else textwrap.fill(label, letters) for label in labels]
            if labels and labels != previous:
                lines = "\n".join(labels).splitlines()
                entry_width = _LEGEND_HANDLE + _CHARACTER * max(map(len, lines))
                columns = max(int(0.85 * panel_width / entry_width), 1)
                below = axes.transAxes + ScaledTranslation(0, -0.5, self.figure.dpi_scale_trans)  # past the axis's name
                place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
                axes.legend(handles, labels, fontsize=8, frameon=False, ncols=columns, **place)
                most_rows = max(most_rows, math.ceil(len(lines) / columns))
                previous = labels
        self.figure.set_figheight(_HEIGHT + _LEGEND_ROW * most_rows)

    def finish(self, name: str, caption: str) -> Exhibit:
        """Add the legends, and return the finished figure.

        Args:
            name: The name of its files.
            caption: What it shows, in a sentence or two.
        """
        self._add_legends()
        for axes in self._opened:  # a user's text may hold a $ that means nothing
            legend = axes.get_legend()
            for text in (axes.title, axes.xaxis.label, axes.yaxis.label, *(legend.get_texts() if legend else ())):
                text.set_parse_math("$" in text.get_text() and _is_valid_math(text.get_text()))
        table = io.StringIO()
        csv.writer(table, lineterminator="\n").writerows(self._rows)
        return Exhibit(name, caption, self.figure, table.getvalue().encode())
