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


def _text_rows(text: str, where: str) -> list[list[float]]:
    """Numbers that are set apart by semicolons, tabs, commas or spaces. A comma is a decimal mark if it must be."""
    lines = [(number, line.partition("#")[0].strip()) for number, line in enumerate(text.split("\n"), start=1)]
    lines = [(number, line) for number, line in lines if line.strip(",;") and not line.lower().startswith("sep=")]
    body = "\n".join(line for _, line in lines)
    separator = next((mark for mark in ";\t|" if mark in body), None)
    spaced_numbers = re.search(r"[\d.] +[-+−\d.]", body)
    if separator is None and "," in body and not spaced_numbers:
        separator = ","
    rows = []
    for number, line in lines:
        # A quoted cell may hold the separator, as "0,5" does.
        quoted_whole = re.sub(r'"([^"]*)"', lambda cell: cell[1].replace(",", "."), line)
        cells = quoted_whole.rstrip(separator).split(separator)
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


def read_map(given: Any, size: int, key: str) -> list[list[float]] | None:
    """The setting in its plain form: a row for each x, with a number for each y.

    Args:
        given: None, nested lists, an array, a tensor, or the path of a .npy or .csv file.
        size: The lattice's L.
        key: The setting's name, for messages.
    """
    if given is None:
        return None
    if isinstance(given, str | Path):
        given = _read_file(Path(given).expanduser(), key)
    try:
        table = np.array(given.tolist() if hasattr(given, "tolist") else given)
    except ValueError:
        raise SettingError(f"{key} has rows of different lengths: it needs {size} rows of {size} numbers") from None
    require(table.dtype.kind in "iuf", f"{key} must hold real numbers alone")
    require(
        table.shape == (size, size),
        f"{key} has the shape {table.shape}, and model.L = {size} needs ({size}, {size}): a row for each x, with a "
        "number for each y and no labels",
    )
    require(bool(np.isfinite(table).all()), f"{key} holds a number that is not finite")
    return list(table.astype(float).tolist())


def read_disorder(given: Any) -> dict[str, Any] | None:
    """The setting in its plain form, with all of its keys."""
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


def whole_map(name: str, given: list[list[float]] | None, disorder: dict[str, Any] | None, size: int) -> Any:
    """What is added to the coupling `name`, g or r, on each site: an array, or None if there is nothing."""
    total = None if given is None else np.array(given)
    if disorder is not None and disorder[name] > 0:
        # numpy promises that RandomState's numbers never change, so a stored seed always means the same disorder.
        generator = np.random.RandomState(np.random.MT19937(disorder["seed"]))
        drawn = disorder[name] * generator.standard_normal((2, size, size))["gr".index(name)]
        total = drawn if total is None else total + drawn
    return total


def lowest_boson_level(masses: np.ndarray) -> float:
    """The lowest eigenvalue of −∇² + r(x, y). Without u, the weight has a norm only if it is positive."""
    size = len(masses)
    ring = 2 * np.eye(size) - np.roll(np.eye(size), 1, axis=0) - np.roll(np.eye(size), -1, axis=0)
    matrix = sparse.kronsum(sparse.csr_array(ring), sparse.csr_array(ring)) + sparse.diags_array(masses.ravel())
    below_all = masses.min() - 1
    return float(eigsh(matrix.tocsc(), k=1, sigma=below_all, v0=np.ones(size**2), return_eigenvectors=False)[0])
