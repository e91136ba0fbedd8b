"""What an analysis found, as text, as files and as one self-contained page."""

import base64
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path

from torch_sfm.analysis.figures.plot import Exhibit, remove_exhibits
from torch_sfm.io.files import write_atomically

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto; padding: 0 1rem; color: #1a1a1a; }
h2 { border-top: 1px solid #bbb; padding-top: 1rem; margin-top: 2rem; } h2, li, p { overflow-wrap: anywhere; }
.warnings { background: #fff3e0; border-left: 4px solid #d55e00; padding: .1rem 1rem; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; }
table { display: block; overflow-x: auto; }
caption { text-align: left; font-weight: 600; white-space: nowrap; }
th, td { padding: .15rem .8rem; text-align: left; border-bottom: 1px solid #ddd; }
th:first-child, td:first-child { padding-left: 0; }
figure { margin: 1.5rem 0; } img { max-width: 100%; max-height: 25rem; } figcaption, .note { color: #555; }
"""


def with_error(mean: float, error: float) -> str:
    """Both to the error's second digit."""
    if not 0 < error < math.inf:
        return f"{mean:.5g}"
    digits = max(1 - math.floor(math.log10(error)), 0)
    return f"{mean:.{digits}f} ± {error:.{digits}f}"


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in (self.header, *self.rows))
        return "\n".join([self.title, *lines])

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = "".join(row(cells, "td") for cells in self.rows)
        return f"<table><caption>{escape(self.title)}</caption>{row(self.header, 'th')}{body}</table>"


@dataclass
class Section:
    """`warnings` say what cannot be trusted, and `notes` what could not be done."""

    title: str
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    exhibits: list[Exhibit] = field(default_factory=list)

    def text(self) -> str:
        remarks = [f"note: {note}" for note in self.notes] + [f"warning: {warning}" for warning in self.warnings]
        return "\n\n".join(filter(None, [self.title, *(table.text() for table in self.tables), "\n".join(remarks)]))

    def html(self) -> str:
        parts = [f"<h2>{escape(self.title)}</h2>", *(f'<p class="note">{escape(note)}</p>' for note in self.notes)]
        parts += [table.html() for table in self.tables]
        for exhibit in self.exhibits:
            source = f"data:image/png;base64,{base64.b64encode(exhibit.png).decode()}"
            image = f'<img alt="{escape(exhibit.name)}" src="{source}">'
            caption = f"{escape(exhibit.caption)} <code>{escape(exhibit.name)}</code>"
            parts.append(f"<figure>{image}<figcaption>{caption}</figcaption></figure>")
        return "\n".join(parts)


def write_report(folder: Path, sections: Sequence[Section]) -> None:
    """The first section's figures as files, in place of any older ones, and all sections as report.html."""
    remove_exhibits(folder / "figures")
    for exhibit in sections[0].exhibits:
        exhibit.save(folder / "figures")
    items = "".join(f"<li>{escape(warning)}</li>" for warning in sections[0].warnings)
    warnings = f'<div class="warnings"><h3>Warnings</h3><ul>{items}</ul></div>' if items else "<p>No warnings.</p>"
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>torch-sfm report</title>'
    body = "\n".join(["<h1>torch-sfm report</h1>", warnings, *(section.html() for section in sections)])
    page = f'<!doctype html>\n<html lang="en"><head>{head}<style>{_STYLE}</style></head>\n<body>{body}</body></html>\n'
    write_atomically(folder / "report.html", page.encode(errors="backslashreplace"))
