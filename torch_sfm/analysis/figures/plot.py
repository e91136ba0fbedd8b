"""A figure that keeps a table of all that is drawn on it."""

import csv
import io
import logging
import math
import string
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import AutoLocator
from matplotlib.transforms import ScaledTranslation
from numpy.typing import ArrayLike

from torch_sfm.analysis.estimates.grouping import size_text
from torch_sfm.analysis.figures.style import STYLES, Style, current_style, label_logarithmic, text_width, wrapped
from torch_sfm.model import SpinFermionModel
from torch_sfm.storage.files import csv_text, is_ours, require_free, write_atomically, writing

_HEADER = ["panel", "series", "x", "y", "error", "value"]
_MATH = MathTextParser("path")
_MARKERS = "os^Dv<>ph"
_DASHES = ("-", "--", "-.", ":")
_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # Okabe and Ito's
_LEGEND_FONT = 8  # points
_LEGEND_ROW = 0.17  # inches
_LEGEND_HANDLE = 0.6  # the inches of a legend's symbol, with the gaps around it
_MOST_FAINT = 30  # more curves would only make a smear


@dataclass(frozen=True)
class Exhibit:
    """A finished figure, as `Plot.finish` returns it.

    Args:
        name: The name of its files.
        caption: What it shows.
        figure: The matplotlib figure.
        csv: All that is drawn on it, as a table.
        style: That in which it was drawn.
    """

    name: str
    caption: str
    figure: Figure = field(repr=False)
    csv: bytes = field(repr=False)
    style: Style = field(default=STYLES["report"], repr=False)

    @cached_property
    def png(self) -> bytes:
        """The figure as a picture."""
        buffer = io.BytesIO()
        self.figure.savefig(buffer, format="png", dpi=self.style.dots_per_inch)
        self.figure.set_layout_engine("none")  # the layout is slow, and need not be found again
        return buffer.getvalue()

    @cached_property
    def pdf(self) -> bytes:
        """The figure for print."""
        buffer = io.BytesIO()
        logging.getLogger("fontTools").setLevel(logging.ERROR)  # it remarks on the dates in matplotlib's own fonts
        with rc_context({"pdf.fonttype": self.style.font_type}):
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

    In the style "journal", the panels are stacked in one column instead.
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
        self._style = current_style.get()
        self._panel_width = self._style.column or width
        self._grid = rows, columns = (panels, 1) if self._style.column else (1, panels)
        size = self._panel_width * columns, self._style.panel_height * rows
        self.figure: Figure = _Figure(figsize=size, layout="constrained")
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
        self.axes = self.figure.add_subplot(*self._grid, len(self._opened) + 1, xlabel=xlabel, ylabel=ylabel)
        self._opened.append(self.axes)
        if self._grid[0] > 1:
            title = f"({self._letter}) {title}".strip()
        size = self._style.font_size
        self.axes.set_title(wrapped(title, 0.75 * self._panel_width, size), fontsize=size)
        self.axes.tick_params(which="both", direction="in", top=True, right=True)
        if log:
            self.axes.set(xscale="log", yscale="log")

    @property
    def _letter(self) -> str:
        return string.ascii_lowercase[len(self._opened) - 1]

    @staticmethod
    def sizes(model: SpinFermionModel) -> str:
        """Return a title that names a model's sizes.

        Args:
            model: The model.
        """
        return f"{size_text(model)}, β = {model.beta:g}"

    def _record(self, label: str, *columns: ArrayLike) -> None:
        for row in zip(*(array.ravel().tolist() for array in np.broadcast_arrays(*columns)), strict=True):
            numbers = ["" if math.isnan(value) else f"{value:.8g}" for value in row]
            unused = [""] * (len(_HEADER) - 2 - len(numbers))
            self._rows.append([self._letter, csv_text(label.lstrip("_")), *numbers, *unused])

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

    def faint(self, x: ArrayLike, realisations: Iterable[ArrayLike], style: int = 0, **more: Any) -> None:
        """Draw the curves of single realisations of disorder, faintly and behind all else. At most 30 are shown.

        Args:
            x: The horizontal places. If they differ, there is a row for each realisation.
            realisations: The values of each.
            style: That of the average that they belong to.
            **more: Further arguments of matplotlib's `plot`.
        """
        look: dict[str, Any] = {"linestyle": "-", "linewidth": 0.6, "alpha": 0.22, "zorder": 1}
        for number, y in enumerate(islice(realisations, _MOST_FAINT), start=1):
            self.line(
                f"_realisation {number}",
                np.asarray(x)[number - 1] if np.ndim(x) > 1 else x,
                y,
                style=style,
                **look | more,
            )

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
        room = 0.8 * self._panel_width
        rows = [0]
        previous: list[str] = []
        for axes in self._opened:
            handles, labels = axes.get_legend_handles_labels()
            labels = [wrapped(label, room - _LEGEND_HANDLE, _LEGEND_FONT) for label in labels]
            if labels and labels != previous:
                text = "\n".join(labels)
                columns = max(int(room / (_LEGEND_HANDLE + text_width(text, _LEGEND_FONT))), 1)
                gap = self._style.font_size / 20  # inches, past the ticks and the axis's name
                below = axes.transAxes + ScaledTranslation(0, -gap, self.figure.dpi_scale_trans)
                place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
                axes.legend(handles, labels, fontsize=_LEGEND_FONT, frameon=False, ncols=columns, **place)
                rows.append(math.ceil(len(text.splitlines()) / columns))
                previous = labels
        added = sum(rows) if self._style.column else max(rows)
        self.figure.set_figheight(self.figure.get_figheight() + _LEGEND_ROW * added)

    def _label_axes(self) -> None:
        """Give all axes, those of colour bars too, the style's font and no more ticks than have room."""
        size = self._style.font_size
        for axes in self.figure.axes:
            axes.tick_params(which="both", labelsize=size)
            axes.set_ylabel(wrapped(axes.get_ylabel(), 0.8 * self._style.panel_height, size))
            for axis, limits in ((axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim())):
                axis.label.set_fontsize(size)
                axis.get_offset_text().set_fontsize(size)
                if axis.get_scale() == "log":
                    label_logarithmic(axis, limits)
            if self._style.column and axes in self._opened and isinstance(axes.xaxis.get_major_locator(), AutoLocator):
                axes.locator_params("x", nbins=4)

    def finish(self, name: str, caption: str) -> Exhibit:
        """Add the legends, and return the finished figure.

        Args:
            name: The name of its files.
            caption: What it shows, in a sentence or two.
        """
        self._add_legends()
        self._label_axes()
        for axes in self._opened:  # a user's text may hold a $ that means nothing
            legend = axes.get_legend()
            for text in (axes.title, axes.xaxis.label, axes.yaxis.label, *(legend.get_texts() if legend else ())):
                text.set_parse_math("$" in text.get_text() and _is_valid_math(text.get_text()))
        table = io.StringIO()
        csv.writer(table, lineterminator="\n").writerows(self._rows)
        return Exhibit(name, caption, self.figure, table.getvalue().encode(), self._style)
