"""Reads the Hamiltonian that Wannier90 writes as seedname_hr.dat.

After a line of comment, it has the number of orbitals, the number of lattice vectors R, and the degeneracy of each R.
Then come the rows R₁ R₂ R₃ m n Re Im, one for each R and each pair of orbitals.
"""

import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from torch_sfm.decoding import read_text
from torch_sfm.errors import SettingError, require
from torch_sfm.limits import LARGEST_NUMBER

Vector = tuple[int, int, int]

_WHOLE = re.compile(r"[-+]?\d{1,9}")
_REAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?", re.IGNORECASE)  # Fortran writes D for a double's exponent
_JOINED_BY_SIGN = re.compile(r"(?<=\d)(?=[-+])")  # a wide number fills its column, and touches the one before
_COLUMN_EDGES = (0, 5, 10, 15, 20, 25, 37, 49)  # of Wannier90's own format, (5I5, 2F12.6)
_HERMITIAN_WITHIN = 1e-4  # of the largest entry; the file has six decimals


class _Line(NamedTuple):
    number: int
    text: str

    @property
    def words(self) -> list[str]:
        return _JOINED_BY_SIGN.sub(" ", self.text).split()

    @property
    def is_count(self) -> bool:
        return self.text.strip().isascii() and bool(_WHOLE.fullmatch(self.text.strip()))


@dataclass(frozen=True)
class Hamiltonian:
    """H_mn(R), already divided by the degeneracy of R. Its `entries` are keyed by (R, m, n), with m and n from 1."""

    orbitals: int
    entries: dict[tuple[Vector, int, int], complex]


class _Reader:
    """Goes through the lines of one file. `where` names it in messages."""

    def __init__(self, text: str, where: str) -> None:
        self._where = where
        every_line = [_Line(*each) for each in enumerate(text.replace("−", "-").split("\n"), start=1)]
        # The comment may be anything, even a number. Only if the counts do not follow it are they searched for.
        has_usual_start = len(every_line) > 2 and every_line[1].is_count and every_line[2].is_count
        lines = [line for line in every_line[has_usual_start:] if line.text.strip()]
        starts = (index for index, pair in enumerate(pairwise(lines)) if pair[0].is_count and pair[1].is_count)
        start = next(starts, None)
        if start is None:
            raise SettingError(
                f"{where}, lines 2 and 3: they must hold the number of orbitals and that of the vectors R. "
                "Is it the file seedname_hr.dat?"
            )
        self._counts, self._rest = lines[start : start + 2], lines[start + 2 :]
        self._last = lines[-1]

    def _check(self, condition: bool, line: _Line, problem: str) -> None:
        require(condition, f"{self._where}, line {line.number}: {problem}")

    def _degeneracies(self, count: int) -> tuple[list[int], list[_Line]]:
        """Return the degeneracies, and the lines that follow them."""
        found: list[int] = []
        for index, line in enumerate(self._rest):
            is_valid = all(_WHOLE.fullmatch(word) and int(word) > 0 for word in line.words)
            problem = f"there must be {count} degeneracies, whole and positive, and {len(found)} came before this line"
            self._check(is_valid and len(found) + len(line.words) <= count, line, problem)
            found += map(int, line.words)
            if len(found) == count:
                return found, self._rest[index + 1 :]
        raise SettingError(f"{self._where}, line {self._last.number}: it is cut off within the degeneracies")

    def _row(self, line: _Line) -> tuple[tuple[Vector, int, int], complex]:
        words = line.words
        if len(words) != len(_COLUMN_EDGES) - 1 and len(line.text.rstrip()) == _COLUMN_EDGES[-1]:
            words = [line.text[start:end].strip() for start, end in pairwise(_COLUMN_EDGES)]
        is_valid = len(words) == 7 and all(map(_WHOLE.fullmatch, words[:5])) and all(map(_REAL.fullmatch, words[5:]))
        cause = "The file is cut off" if line is self._last and len(words) < 7 else "Write the file again"
        self._check(is_valid, line, f"{line.text.strip()[:60]!r} is not a row R1 R2 R3 m n Re Im. {cause}")
        x, y, z, m, n = map(int, words[:5])
        value = complex(*(float(word.lower().replace("d", "e")) for word in words[5:]))
        self._check(abs(value.real) + abs(value.imag) <= LARGEST_NUMBER, line, "its energy is far too large")
        return ((x, y, z), m, n), value

    def _degeneracy_of(self, vectors: list[Vector], degeneracies: list[int]) -> dict[Vector, int]:
        """They follow the order of the rows, or Wannier90's rising one if only the rows were shuffled.

        R and −R have the same degeneracy, which tells the two cases apart.
        """
        candidates = [dict(zip(order, degeneracies, strict=True)) for order in (vectors, sorted(vectors))]
        fitting = [each for each in candidates if all(each[R] == each[_opposite(R)] for R in vectors)]
        problem = "the degeneracies do not say which R each belongs to: put the rows back into their first order"
        self._check(bool(fitting) and fitting[0] == fitting[-1], self._rest[0], problem)
        return fitting[0]

    def read(self) -> Hamiltonian:
        for line in self._counts:
            self._check(int(line.text) > 0, line, "this count must be positive")
        orbitals, n_vectors = (int(line.text) for line in self._counts)
        degeneracies, rows = self._degeneracies(n_vectors)
        values: dict[tuple[Vector, int, int], complex] = {}
        line_of = {}
        for line in rows:
            key, value = self._row(line)
            self._check(1 <= min(key[1:]) <= max(key[1:]) <= orbitals, line, f"the file has only {orbitals} orbitals")
            self._check(key not in values, line, f"it repeats R = {key[0]} with the orbitals {key[1]} and {key[2]}")
            values[key], line_of[key] = value, line
        wanted = n_vectors * orbitals**2
        cause = "it is cut off" if len(rows) < wanted else "it has too many"
        self._check(
            len(rows) == wanted, self._last, f"the counts promise {wanted} rows, and {len(rows)} follow: {cause}"
        )
        tolerance = _HERMITIAN_WITHIN * max(map(abs, values.values()))
        for (R, m, n), value in values.items():
            partner = values.get((_opposite(R), n, m))
            is_hermitian = partner is not None and abs(partner - value.conjugate()) <= tolerance
            problem = f"H is not Hermitian: the row of R = {_opposite(R)}, m = {n}, n = {m} is missing or differs"
            self._check(is_hermitian, line_of[R, m, n], problem)
        vectors = list(dict.fromkeys(R for R, _, _ in values))
        self._check(len(vectors) == n_vectors, self._counts[1], f"the rows have {len(vectors)} vectors R")
        degeneracy = self._degeneracy_of(vectors, degeneracies)
        return Hamiltonian(orbitals, {key: value / degeneracy[key[0]] for key, value in values.items()})


def _opposite(R: Vector) -> Vector:
    return -R[0], -R[1], -R[2]


def read_hamiltonian(path: Path, where: str) -> Hamiltonian:
    """Read a file, or raise a SettingError that names its faulty line. `where` names the file in that message."""
    try:
        text = read_text(path, where)
    except (OSError, ValueError) as error:
        if isinstance(error, SettingError):
            raise
        raise SettingError(
            f"{where} cannot be read: {getattr(error, 'strerror', None) or error}. A run that has begun keeps its "
            "hoppings, so it can be resumed without this file, by `torch-sfm sample DIR/recipe.yaml`"
        ) from None
    return _Reader(text, where).read()
