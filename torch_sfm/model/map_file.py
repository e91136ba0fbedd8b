"""Reads a table of numbers from a file, as numpy, a spreadsheet or a Fortran program has saved it."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from torch_sfm.decoding import read_text
from torch_sfm.errors import SettingError, require

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
# A comma may be the decimal mark, and Fortran writes D for the exponent of a double.
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([ed][-+]?\d+)?", re.IGNORECASE)
# A spreadsheet writes #N/A, #DIV/0! or ### into a cell that has no value. Any other # starts a comment.
_COMMENT = re.compile(r"(?<!#)#(?!N/\w\b|NV\b|[¡¿]?[A-ZÄÖÜ/0 ]{1,12}[!?]|#+\"?[,;\t]).*")


def _is_title(line: str) -> bool:
    """Return whether a line above the table is a title or a header, and not a row with a faulty cell."""
    words = re.findall(r"[^\s,;|\"]+", line)
    return 2 * sum(bool(_NUMBER.fullmatch(word)) for word in words) < len(words) and not line.startswith("#")


def _data_lines(text: str) -> list[tuple[int, str]]:
    """Return the lines that hold the table, without their comments, each with its line number."""
    lines: list[tuple[int, str]] = []
    for number, whole_line in enumerate(text.replace("−", "-").split("\n"), start=1):
        line = _COMMENT.sub("", whole_line).strip()
        if line.strip(',;|" \t') and (lines or not _is_title(line)):
            lines.append((number, line))
    return lines


def _separator(body: str) -> str | None:
    """Return the character that sets the numbers of a table apart, or None if spaces or tabs do."""
    spaced_numbers = re.search(r'[\d."][ \t]+[-+\d."]', body)
    return next((mark for mark in (";|" if spaced_numbers else ";|,") if mark in body), None)


def _text_rows(text: str, where: str) -> list[list[float]]:
    """Read a table of numbers. `where` names the setting and its file, for messages."""
    # A quoted cell may hold the separator, as "0,5" does.
    lines = [(at, re.sub(r'"([^"]*)"', lambda cell: cell[1].replace(",", "."), line)) for at, line in _data_lines(text)]
    separator = _separator("\n".join(line for _, line in lines))
    rows = []
    for number, line in lines:
        cells = [cell.strip() for cell in line.rstrip(separator).split(separator)]
        for column, cell in enumerate(cells, start=1):
            require(
                bool(_NUMBER.fullmatch(cell)),
                f"{where}, line {number}, cell {column}: {cell[:40]!r} is not a number. Save the numbers alone, with "
                "no column of labels and no empty cell",
            )
        rows.append([float(cell.lower().replace(",", ".").replace("d", "e")) for cell in cells])
    return rows


def read_table(path: Path, key: str) -> Any:
    """Return the array of a .npy file, or the rows of a text file. `key` is the setting's name, for messages."""
    where = f"{key}: {path}"
    suffix = path.suffix.lower()
    require(suffix in (".npy", *_TEXT_SUFFIXES), f"{key} is {str(path)!r}: give a table of numbers, a .npy or a .csv")
    try:
        if suffix in _TEXT_SUFFIXES:
            return _text_rows(read_text(path, where), where)
        return np.lib.format.open_memmap(path, mode="r")  # which allocates nothing, whatever size its header claims
    except SettingError:
        raise
    except OSError as error:
        raise SettingError(
            f"{where} cannot be read: {error.strerror or error}. A run that has begun keeps its maps, so it can be "
            "resumed without this file, by `torch-sfm sample DIR/recipe.yaml`"
        ) from None
    except Exception:  # numpy parses the header as Python, and so can raise nearly anything
        raise SettingError(f"{where} is not an array of numbers that numpy.save wrote") from None
