"""How figures look: wide ones for a screen, or narrow ones for a journal's column."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal

from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

_FEW_DECADES = 1.0  # a logarithmic axis that is shorter may hold only one or two of the ticks 1, 2 and 5
_MANY_DECADES = 2.2  # on one that is longer, their labels would touch
_LETTER_WIDTH = 0.54 / 72  # of an average letter, in inches for each point of the font's size
_FORMULA = re.compile(r"\$[^$]*\$")
_WORD = re.compile(r"(?:\$[^$]*\$|\[[-\d., ]+\]| = |\S)+")
_MARKUP = re.compile(r"\\(math\w+|overline|,)|[{}_^$ ]|(?<=\\)[A-Za-z]+")  # what takes no room in a formula


@dataclass(frozen=True)
class Style:
    """The sizes of a figure.

    Args:
        column: Its width in inches, if its panels are stacked in one column. None puts them side by side.
        panel_height: In inches, without the legend.
        font_size: That of all text but the legends, in points.
        dots_per_inch: Of the PNG file.
        font_type: How a PDF file embeds its fonts. Journals ask for TrueType, called 42, but type 3 is quicker.
    """

    column: float | None
    panel_height: float
    font_size: float
    dots_per_inch: int
    font_type: Literal[3, 42]


# The column is that of Physical Review.
STYLES = {
    "report": Style(column=None, panel_height=3.6, font_size=10, dots_per_inch=150, font_type=3),
    "journal": Style(column=3.375, panel_height=2.5, font_size=8, dots_per_inch=300, font_type=42),
}
current_style = ContextVar("current_style", default=STYLES["report"])


@contextmanager
def drawing_in(name: str) -> Iterator[None]:
    """Give this style to every `Plot` that is made within the `with` block."""
    token = current_style.set(STYLES[name])
    try:
        yield
    finally:
        current_style.reset(token)


def text_width(text: str, font_size: float) -> float:
    """Return about how many inches the longest line of a text takes."""
    shown = _FORMULA.sub(lambda formula: _MARKUP.sub("", formula[0]), text)
    return _LETTER_WIDTH * font_size * max(map(len, shown.splitlines()), default=0)


def wrapped(text: str, inches: float, font_size: float) -> str:
    """Break a text into lines of about this width, but never within a formula, nor within a setting such as L = 8."""
    lines = [""]
    for word in _WORD.findall(text):
        if lines[-1] and text_width(f"{lines[-1]} {word}", font_size) > inches:
            lines.append("")
        lines[-1] = f"{lines[-1]} {word}".lstrip()
    return "\n".join(lines)


def label_logarithmic(axis: Axis, limits: tuple[float, float]) -> None:
    """Give a logarithmic axis a few ticks with plain numbers, however short or long it is."""
    decades = abs(math.log10(limits[1] / limits[0]))
    if decades < _FEW_DECADES:
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=3))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < _MANY_DECADES else (1,)))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())
