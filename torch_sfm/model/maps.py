"""Couplings that depend on the site: maps that the user gives, and random disorder."""

import math
import re
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from torch_sfm.decoding import decode
from torch_sfm.errors import SettingError, require

MAP_KEYS = ("g_map", "r_map")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


def _data_lines(text: str) -> list[tuple[int, str]]:
    """Return the lines that hold data, without their comments, each with its line number."""
    lines = []
    for number, whole_line in enumerate(text.split("\n"), start=1):
        line = whole_line.partition("#")[0].strip()
        is_empty = not line.strip(",;")
        names_separator = line.lower().startswith("sep=")  # a hint for spreadsheets
        if not is_empty and not names_separator:
            lines.append((number, line))
    return lines


def _separator(body: str) -> str | None:
    """Return the character that sets the numbers of a table apart, or None if spaces do."""
    for mark in ";\t|":
        if mark in body:
            return mark
    spaced_numbers = re.search(r"[\d.] +[-+−\d.]", body)
    return "," if "," in body and not spaced_numbers else None


def _text_rows(text: str, where: str) -> list[list[float]]:
    """Read a table of numbers. A comma that does not set them apart is a decimal mark.

    `where` names the setting and its file, for messages.
    """
    lines = _data_lines(text)
    separator = _separator("\n".join(line for _, line in lines))
    rows = []
    for number, line in lines:
        # A quoted cell may hold the separator, as "0,5" does.
        unquoted = re.sub(r'"([^"]*)"', lambda cell: cell[1].replace(",", "."), line)
        cells = unquoted.rstrip(separator).split(separator)
        try:
            rows.append([float(cell.strip().replace(",", ".").replace("−", "-")) for cell in cells])
        except ValueError:
            raise SettingError(
                f"{where}, line {number}: {line[:40]!r} is not a row of numbers. Save the numbers alone, with no "
                "header, no column of labels and no empty cell"
            ) from None
    return rows


def _read_file(path: Path, key: str) -> Any:
    where = f"{key}: {path}"
    suffix = path.suffix.lower()
    require(suffix in (".npy", *_TEXT_SUFFIXES), f"{key} is {str(path)!r}: give a table of numbers, a .npy or a .csv")
    try:
        return np.load(path, allow_pickle=False) if suffix == ".npy" else _text_rows(decode(path.read_bytes()), where)
    except SettingError:
        raise
    except OSError as error:
        raise SettingError(f"{where} cannot be read: {error.strerror or error}") from None
    except (ValueError, EOFError):
        raise SettingError(f"{where} is not an array of numbers that numpy.save wrote") from None


def read_map(given: Any, sizes: tuple[int, int], key: str) -> list[list[float]] | None:
    """Check a map of g or r, and return it as nested lists: a row for each x, with a number for each y.

    Args:
        given: None, nested lists, an array, a tensor, or the path of a .npy or .csv file.
        sizes: The lattice's sizes along x and y.
        key: The setting's name, for messages.
    """
    if given is None:
        return None
    if isinstance(given, str | Path):
        given = _read_file(Path(given).expanduser(), key)
    try:
        table = np.array(given.tolist() if hasattr(given, "tolist") else given)
    except ValueError:
        needed = f"{sizes[0]} rows of {sizes[1]} numbers"
        raise SettingError(f"{key} has rows of different lengths: it needs {needed}") from None
    require(table.dtype.kind in "iuf", f"{key} must hold real numbers alone")  # integer, unsigned or float
    require(
        table.shape == sizes,
        f"{key} has the shape {table.shape}, and model.L and model.Ly need {sizes}: a row for each x, with a "
        "number for each y and no labels",
    )
    require(bool(np.isfinite(table).all()), f"{key} holds a number that is not finite")
    return list(table.astype(float).tolist())


def read_disorder(given: Any) -> dict[str, Any] | None:
    """Check the setting `model.disorder`, and return it as plain data, with zero for each key that was left out."""
    if given is None:
        return None
    require(isinstance(given, dict), "model.disorder must hold keys, as in {g: 0.2, r: 0.1, seed: 1}")
    disorder = {"g": 0.0, "r": 0.0, "seed": 0}
    for name in given:
        require(name in disorder, f"unknown key model.disorder.{name}: choose from g, r, seed")
    disorder |= given
    for name in ("g", "r"):
        width = disorder[name]
        require(
            isinstance(width, Real) and not isinstance(width, bool) and 0 <= float(width) < math.inf,
            f"model.disorder.{name} is {width!r}: it is a standard deviation, so it must be a number, 0 or more",
        )
    seed = disorder["seed"]
    require(
        isinstance(seed, Integral) and not isinstance(seed, bool) and int(seed) >= 0,
        f"model.disorder.seed is {seed!r}: it must be a whole number, 0 or more",
    )
    return {"g": float(disorder["g"]), "r": float(disorder["r"]), "seed": int(seed)}


def whole_map(key: str, given: Any, disorder: dict[str, Any] | None, sizes: tuple[int, int]) -> Any:
    """Return what is added to a coupling on each site: the given map plus the disorder, or None if there is neither.

    Args:
        key: The map's name, "g_map" or "r_map".
        given: Its map, as `read_map` returns it.
        disorder: The disorder, as `read_disorder` returns it.
        sizes: The lattice's sizes along x and y.
    """
    name = key.removesuffix("_map")
    total = None if given is None else np.array(given)
    if disorder is not None and disorder[name] > 0:
        # numpy promises that RandomState's numbers never change, so a stored seed always means the same disorder.
        generator = np.random.RandomState(np.random.MT19937(disorder["seed"]))
        g_noise, r_noise = generator.standard_normal((2, *sizes))
        drawn = disorder[name] * (g_noise if name == "g" else r_noise)
        total = drawn if total is None else total + drawn
    return total


def _lowest_boson_level(masses: np.ndarray) -> float:
    """Return the lowest eigenvalue of −∇² + r(x, y), where `masses` holds r(x, y)."""
    # These are −∇² along each periodic axis. Their Kronecker sum is −∇² in the plane.
    along_x, along_y = (
        2 * one - np.roll(one, 1, axis=0) - np.roll(one, -1, axis=0) for one in map(np.eye, masses.shape)
    )
    matrix = sparse.kronsum(sparse.csr_array(along_y), sparse.csr_array(along_x)) + sparse.diags_array(masses.ravel())
    below_all = masses.min() - 1  # `eigsh` finds the eigenvalue nearest to this, which is then the lowest
    return float(eigsh(matrix.tocsc(), k=1, sigma=below_all, v0=np.ones(masses.size), return_eigenvectors=False)[0])


def check_norm(r: float, u: float, r_map: np.ndarray | None) -> None:
    """Raise SettingError if the built-in S_B does not grow in every direction of φ, so that the weight has no sum."""
    if u > 0:
        return
    if r_map is None:
        require(r > 0, f"model.r is {r:g} with model.u = 0: the weight cannot be normalised; make one of them positive")
        return
    masses = r + r_map
    require(
        masses.min() > 0 or _lowest_boson_level(masses) > 0,
        f"model.r_map or model.disorder.r lowers r to {masses.min():.3g} with model.u = 0, so far that the "
        "weight cannot be normalised: raise model.r, or make model.u positive",
    )
