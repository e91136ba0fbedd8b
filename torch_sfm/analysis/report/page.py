"""What an analysis found, as text, as files and as one self-contained page."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path

from torch_sfm.analysis.figures.plot import Exhibit, remove_exhibits
from torch_sfm.analysis.report.latex import SIGNATURE, as_latex
from torch_sfm.analysis.report.tables import Table, write_tables
from torch_sfm.storage.files import write_result
from torch_sfm.version import __version__

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto; padding: 0 1rem; color: #1a1a1a; }
h2 { border-top: 1px solid #bbb; padding-top: 1rem; margin-top: 2rem; } h2, li, p { overflow-wrap: anywhere; }
.warnings { background: #fff3e0; border-left: 4px solid #d55e00; padding: .1rem 1rem; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; }
table { display: block; overflow-x: auto; }
caption { text-align: left; font-weight: 600; white-space: nowrap; }
th, td { padding: .15rem .8rem; text-align: left; border-bottom: 1px solid #ddd; }
th:first-child, td:first-child { padding-left: 0; }
figure { margin: 1.5rem 0; } img { max-width: 100%; max-height: 30rem; } figcaption, .note { color: #555; }
"""


@dataclass
class Section:
    """The part of a report that belongs to one run, or to several together.

    Args:
        title: Its heading.
        warnings: What cannot be trusted.
        notes: What could not be done.
        tables: The tables that are both printed and shown on the page.
        exhibits: The figures.
        appendix: Long tables, which are not printed.
        methods: A paragraph for a paper, on how the runs were made.
    """

    title: str
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    exhibits: list[Exhibit] = field(default_factory=list)
    appendix: list[Table] = field(default_factory=list)
    methods: str = ""

    def text(self) -> str:
        """Return the title, the tables, the notes and the warnings as plain text."""
        tables = [table.text() for table in self.tables if table.rows]
        remarks = [f"note: {note}" for note in self.notes] + [f"warning: {warning}" for warning in self.warnings]
        return "\n\n".join(filter(None, [self.title, *tables, "\n".join(remarks)]))

    def html(self) -> str:
        """Return the section as a part of a web page, with its figures embedded."""
        parts = [f"<h2>{escape(self.title)}</h2>", *(f'<p class="note">{escape(note)}</p>' for note in self.notes)]
        parts += [table.html() for table in self.tables if table.rows]
        for exhibit in self.exhibits:
            source = f"data:image/png;base64,{base64.b64encode(exhibit.png).decode()}"
            image = f'<img alt="{escape(exhibit.name)}" src="{source}">'
            caption = f"{escape(exhibit.caption)} <code>{escape(exhibit.name)}</code>"
            parts.append(f"<figure>{image}<figcaption>{caption}</figcaption></figure>")
        if self.methods:
            parts.append(f"<h3>Methods, for your paper</h3><p>{escape(self.methods)}</p>")
        return "\n".join([*parts, *(table.html() for table in self.appendix if table.rows)])


def write_report(folder: Path, sections: Sequence[Section]) -> None:
    """Write all sections as report.html, and the first section's parts as files, in place of any older ones.

    Args:
        folder: Where report.html, methods.tex and the folders `figures` and `tables` go.
        sections: The parts of the report, in order. The first one's warnings head the page.
    """
    remove_exhibits(folder / "figures")
    for exhibit in sections[0].exhibits:
        exhibit.save(folder / "figures")
    write_tables(folder / "tables", [*sections[0].tables, *sections[0].appendix])
    write_result(folder / "methods.tex", f"{SIGNATURE}\n{as_latex(sections[0].methods)}\n".encode())
    items = "".join(f"<li>{escape(warning)}</li>" for warning in sections[0].warnings)
    warnings = f'<div class="warnings"><h3>Warnings</h3><ul>{items}</ul></div>' if items else "<p>No warnings.</p>"
    notation = f'<p class="note">Version {__version__}. 0.083(27) means 0.083 ± 0.027, one standard error.</p>'
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>torch-sfm report</title>'
    body = "\n".join(["<h1>torch-sfm report</h1>", notation, warnings, *(section.html() for section in sections)])
    page = f'<!doctype html>\n<html lang="en"><head>{head}<style>{_STYLE}</style></head>\n<body>{body}</body></html>\n'
    write_result(folder / "report.html", page.encode(errors="backslashreplace"))
