"""The answer of a search for the critical point, as tables and a figure."""

from torch_sfm.analysis.estimates.grouping import file_name
from torch_sfm.analysis.figures.plot import Exhibit, Plot
from torch_sfm.analysis.fits.critical_line import CriticalLine
from torch_sfm.analysis.fits.exponents import SYMBOLS
from torch_sfm.analysis.report.page import Section
from torch_sfm.analysis.report.tables import Table, with_error


def _lattice_table(label: str, line: CriticalLine) -> Table:
    rows = [
        [f"{T:.4g}", str(size), str(r), *(str(line.exponents_by_size[T][size].get(name, "-")) for name in SYMBOLS)]
        for T, sizes in line.by_size.items()
        for size, r in sizes.items()
    ]
    title = f"Each lattice of {label}, at the correlation ratio {line.correlation_ratio:g}"
    return Table(title, ["T", "L", "r_at_target", *SYMBOLS.values()], rows)


def _answer_tables(label: str, line: CriticalLine) -> list[Table]:
    rows = []
    for T, r_c in line.r_c.items():
        row = [f"{T:.4g}", str(r_c), str(max(line.by_size[T])), str(line.drift.get(T, "-")), "-", "-", "-"]
        if crossing := line.crossings.get(T):
            row[-3:-1] = (
                with_error(crossing.r, crossing.error),
                with_error(crossing.binder or 0, crossing.binder_error or 0),
            )
        if collapse := line.collapses.get(T):
            row[-1] = with_error(collapse.nu, collapse.nu_error)
        rows.append(row)
    header = ["T", "r_c", "at L", "drift from the L before", "Binder crossing", "B there", "ν"]
    exponents = [[SYMBOLS[name], str(each), f"{each.one_loop:.3f}"] for name, each in line.exponents.items()]
    return [
        Table(f"The critical point of {label}", header, rows),
        Table(
            f"Its exponents. {line.caveat}" if line.caveat else "Its exponents", ["", "value", "one loop"], exponents
        ),
    ]


def answer_text(lines: dict[str, CriticalLine]) -> str:
    """Return the tables of the lines alone, as the command prints them."""
    tables = [
        table for label, line in lines.items() for table in (_lattice_table(label, line), *_answer_tables(label, line))
    ]
    return "\n\n".join(table.text() for table in tables if table.rows)


def _figure(label: str, line: CriticalLine) -> Exhibit:
    plot = Plot(2)
    plot.panel("$r$ at the target", "$T$", label)
    for style, size in enumerate(sorted({size for sizes in line.by_size.values() for size in sizes})):
        points = {T: sizes[size] for T, sizes in line.by_size.items() if size in sizes}
        r, errors = [each.mean for each in points.values()], [each.error for each in points.values()]
        plot.points(f"L = {size}", r, list(points), style=style, linestyle=":", xerr=errors)
    plot.panel("$1/L$", "$r$ at the target")
    for style, (T, sizes) in enumerate(line.by_size.items()):
        r, errors = [each.mean for each in sizes.values()], [each.error for each in sizes.values()]
        plot.points(f"T = {T:.4g}", [1 / size for size in sizes], r, errors, style, linestyle=":")
    plot.axes.set_xlim(left=0)
    caption = (
        f"The r at which each lattice has the correlation ratio {line.correlation_ratio:g}. Order lies at lower r. "
        "The right panel shows the drift with the size."
    )
    return plot.finish(f"critical_line_{file_name(label)}", caption)


def add_critical_lines(section: Section, lines: dict[str, CriticalLine]) -> None:
    """Put each line's tables and figure at the head of a section."""
    for label, line in reversed(lines.items()):
        section.tables[:0] = [*_answer_tables(label, line), _lattice_table(label, line)]
        if sum(map(len, line.by_size.values())) > 1:
            section.exhibits.insert(0, _figure(label, line))
