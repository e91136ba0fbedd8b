"""A table of a report, as text, HTML, CSV and LaTeX."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path

from torch_sfm.analysis.estimates.grouping import file_name
from torch_sfm.analysis.report.latex import SIGNATURE, as_latex, greek_name
from torch_sfm.statistics.autocorrelation import with_error
from torch_sfm.storage.files import csv_text, is_ours, require_free, write_atomically, writing

__all__ = ["Table", "with_error", "write_tables"]

_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?(e[+-]?\d+)?")
_WITH_ERROR = re.compile(r"(?P<mean>-?\d+(\.(?P<decimals>\d+))?)\((?P<error>\d+(\.\d+)?)\)")
_UNKNOWN = "-"  # it stands for a number that could not be estimated


def _mean_and_error(cell: str) -> list[str]:
    """Undo `with_error`. Any other cell has no error."""
    found = _WITH_ERROR.fullmatch(cell)
    if not found:
        return [cell, ""]
    decimals = 0 if "." in found["error"] else len(found["decimals"] or "")
    return [found["mean"], f"{float(found['error']) / 10**decimals:.12g}"]


def _csv_cell(cell: str) -> str:
    return "" if cell == _UNKNOWN else cell if _NUMBER.fullmatch(cell) else csv_text(cell)


def _latex_cell(cell: str) -> str:
    is_negative = cell.startswith("-") and (_NUMBER.fullmatch(cell) or _WITH_ERROR.fullmatch(cell))
    return as_latex(f"−{cell[1:]}" if is_negative else cell)


@dataclass(frozen=True)
class Table:
    """A table of a report. It is printed, shown on the page, and saved as CSV and LaTeX. One with no rows is left out.

    Args:
        title: Its caption.
        header: The name of each column.
        rows: The cells of each row. `with_error` writes a value with its error.
        name: The name of its files. By default that is made of the title.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    name: str = ""

    def _cells(self) -> list[list[str]]:
        return [[_UNKNOWN if str(cell) == "nan" else str(cell) for cell in row] for row in (self.header, *self.rows)]

    def text(self) -> str:
        """Return the table as aligned lines."""
        widths = [max(map(len, column)) for column in zip(*self._cells(), strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in self._cells())
        return "\n".join([self.title, *lines])

    def html(self) -> str:
        """Return the table as HTML."""

        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        header, *rows = self._cells()
        body = "".join(row(cells, "td") for cells in rows)
        return f"<table><caption>{escape(self.title)}</caption>{row(header, 'th')}{body}</table>"

    def csv(self) -> str:
        """Return the table as CSV. A column of values with errors becomes two columns of plain numbers."""
        columns: list[Sequence[str]] = []
        for name, *cells in zip(*self._cells(), strict=True):
            means, errors = zip(*map(_mean_and_error, cells), strict=True) if cells else ((), ())
            columns += [[name, *means], [f"{name} error".strip(), *errors]] if any(errors) else [[name, *cells]]
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(_csv_cell, row) for row in zip(*columns, strict=True))
        return text.getvalue()

    def latex(self) -> str:
        """Return the table as a LaTeX float, which needs no package."""
        header, *rows = (" & ".join(map(_latex_cell, row)) + r" \\" for row in self._cells())
        start = [SIGNATURE, r"\begin{table}", rf"\caption{{{as_latex(self.title)}}}", r"\centering"]
        body = [rf"\begin{{tabular}}{{{'l' * len(self.header)}}}", r"\hline", header, r"\hline", *rows, r"\hline"]
        return "\n".join([*start, *body, r"\end{tabular}", r"\end{table}", ""])


def _file_name(table: Table) -> str:
    words = "".join(map(greek_name, table.name or table.title)).replace(" = ", "")
    return file_name(re.sub(r"[^A-Za-z0-9.+-]+", "_", words).strip("_.").lower()) or "table"


def write_tables(folder: Path, tables: Iterable[Table]) -> None:
    """Write each table as LaTeX and as CSV, in place of those that were written here before.

    Args:
        folder: Where the files go.
        tables: The tables. Those with no rows are left out.
    """
    with writing(folder):
        for path in filter(is_ours, folder.glob("*.tex")):
            path.with_suffix(".csv").unlink(missing_ok=True)
            path.unlink()
    names: list[str] = []
    for table in filter(lambda table: table.rows, tables):
        names.append(_file_name(table))
        repeats = names.count(names[-1])
        name = names[-1] if repeats == 1 else f"{names[-1]}_{repeats}"
        files = {folder / f"{name}.tex": table.latex(), folder / f"{name}.csv": table.csv()}  # the first marks both
        for path in files:
            require_free(path)
        for path, content in files.items():
            write_atomically(path, content.encode(errors="backslashreplace"))
