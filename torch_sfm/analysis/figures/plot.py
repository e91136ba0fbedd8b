"""A figure that keeps a table of all that is drawn on it."""

import csv
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy.typing import ArrayLike

from torch_sfm.io.files import write_atomically, writing

_HEADER = ["panel", "series", "x", "y", "error", "value"]
_MARKERS = "os^Dv<>ph"
_DASHES = ("-", "--", "-.", ":")
_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # Okabe and Ito's


@dataclass(frozen=True)
class Exhibit:
    name: str
    caption: str
    png: bytes
    pdf: bytes
    csv: bytes

    def save(self, folder: Path) -> None:
        for suffix in ("png", "pdf", "csv"):
            write_atomically(folder / f"{self.name}.{suffix}", getattr(self, suffix))


def remove_exhibits(folder: Path) -> None:
    """Those saved here before, which their tables' header tells from any files of the user's own."""
    with writing(folder):
        for table in folder.glob("*.csv"):
            with table.open("rb") as file:
                is_ours = file.readline().rstrip() == ",".join(_HEADER).encode()
            for suffix in (".png", ".pdf", ".csv") if is_ours else ():
                table.with_suffix(suffix).unlink(missing_ok=True)


class Plot:
    """Panels side by side. `panel` opens the next one, and the other methods draw on it."""

    axes: Axes

    def __init__(self, panels: int = 1, width: float = 4.6) -> None:
        self.figure = Figure(figsize=(width * panels, 3.7), layout="constrained")
        self._panels, self._rows = panels, [_HEADER]

    def panel(self, xlabel: str, ylabel: str, title: str = "", log: bool = False) -> None:
        self.axes = self.figure.add_subplot(1, self._panels, len(self._labelled()) + 1, xlabel=xlabel, ylabel=ylabel)
        self.axes.set_title(title, fontsize=10)
        self.axes.tick_params(which="both", direction="in", top=True, right=True)
        if log:
            self.axes.set(xscale="log", yscale="log")
            for axis in (self.axes.xaxis, self.axes.yaxis):
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
                axis.set_minor_formatter(NullFormatter())

    def _labelled(self) -> list[Axes]:
        return [axes for axes in self.figure.axes if axes.get_xlabel()]  # not the colour bars

    def _record(self, label: str, *columns: ArrayLike) -> None:
        panel = "abcdef"[len(self._labelled()) - 1]
        for row in zip(*(array.ravel() for array in np.broadcast_arrays(*columns)), strict=True):
            numbers = ["" if np.isnan(value) else f"{value:.8g}" for value in row]
            self._rows.append([panel, label.lstrip("_"), *numbers, *[""] * (4 - len(numbers))])

    def _positive(self, y: ArrayLike) -> np.ndarray:
        values = np.asarray(y, float)
        return np.where(values > 0, values, np.nan) if self.axes.get_yscale() == "log" else values

    def points(
        self, label: str, x: ArrayLike, y: ArrayLike, error: ArrayLike = np.nan, style: int = 0, **more: Any
    ) -> None:
        """A label that starts with _ stays out of the legend."""
        self._record(label, x, y, error)
        more = {"fmt": _MARKERS[style % len(_MARKERS)], "color": _COLOURS[style % len(_COLOURS)]} | more
        more.setdefault("markersize", 4)
        bars = None if np.isnan(error).all() else np.nan_to_num(error)
        self.axes.errorbar(x, self._positive(y), bars, label=label, elinewidth=0.8, **more)

    def line(
        self, label: str, x: ArrayLike, y: ArrayLike, error: ArrayLike = np.nan, style: int = 0, **more: Any
    ) -> None:
        self._record(label, x, y, error)
        more = {"linestyle": _DASHES[style % len(_DASHES)], "color": _COLOURS[style % len(_COLOURS)]} | more
        more.setdefault("linewidth", 1.2)
        (drawn,) = self.axes.plot(x, self._positive(y), label=label, **more)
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
        """`values` runs over x, then y. `axis` serves both, unless there is a `y_axis`."""
        y_axis = axis if y_axis is None else y_axis
        self._record(label, axis[:, None], y_axis, error, values)
        self.axes.set_aspect("equal")
        return self.axes.pcolormesh(axis, y_axis, values.T, rasterized=True, **more)

    def finish(self, name: str, caption: str) -> Exhibit:
        shown: list[str] = []
        for axes in self._labelled():
            if (labels := axes.get_legend_handles_labels()[1]) and labels != shown:
                axes.legend(fontsize=8, edgecolor="none")
                shown = labels
        png, pdf, table = io.BytesIO(), io.BytesIO(), io.StringIO()
        self.figure.savefig(png, format="png", dpi=150)
        self.figure.set_layout_engine("none")  # once is enough
        self.figure.savefig(pdf, format="pdf", dpi=300, metadata={"CreationDate": None})
        csv.writer(table, lineterminator="\n").writerows(self._rows)
        return Exhibit(name, caption, png.getvalue(), pdf.getvalue(), table.getvalue().encode())
