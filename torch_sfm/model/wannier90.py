"""The two bands of the model, from two orbitals of a Wannier90 Hamiltonian at k₃ = 0."""

import logging
import os
from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any

from torch_sfm.errors import require, suggestion
from torch_sfm.limits import LARGEST_NUMBER
from torch_sfm.model.hr_file import Hamiltonian, read_hamiltonian

log = logging.getLogger(__name__)

FILE_KEY = "wannier90"
ON_SITE = "on_site"  # as the Fermi energy: the orbitals' mean energy on the site, from which a target density starts

_KEYS = (FILE_KEY, "orbitals", "fermi_energy", "unit", "drop", "name")
_NEGLIGIBLE = 1e-4  # of the largest hop; a smaller entry is the rounding of the file's six decimals
_LARGE_HOP = 1.5  # the default time step and couplings are made for a largest hop of 1
_DECIMALS = 10  # of a hopping; the others are rounding
_BETWEEN, _COMPLEX, _TO_OTHERS = "hops between the chosen orbitals", "complex hops", "hops to the file's other orbitals"

Plane = dict[tuple[int, int], complex]  # an entry of H for each step (dx, dy)


def _in_plane(hamiltonian: Hamiltonian) -> dict[tuple[int, int], Plane]:
    """Return each pair of orbitals' entries at k₃ = 0, where those of all R₃ add up."""
    planes: dict[tuple[int, int], Plane] = defaultdict(lambda: defaultdict(complex))
    for ((dx, dy, _), m, n), value in sorted(hamiltonian.entries.items()):  # so the order of the rows changes no bit
        planes[m, n][dx, dy] += value
    return planes


def _chosen_orbitals(given: Any, count: int) -> list[int]:
    require(
        given is not None or count <= 2, f"the file has {count} orbitals: choose two, as in model.bands.orbitals=[1,2]"
    )
    chosen = list(range(1, count + 1)) if given is None else list(given) if isinstance(given, list | tuple) else [given]
    require(
        len(chosen) in (1, 2) and all(not isinstance(each, bool) and each in range(1, count + 1) for each in chosen),
        f"model.bands.orbitals is {given!r}: give one or two of the file's orbitals, which count from 1 to {count}",
    )
    return [int(chosen[0]), int(chosen[-1])]


def _number(given: Any, key: str) -> float:
    is_number = isinstance(given, Real) and not isinstance(given, bool) and abs(float(given)) <= LARGEST_NUMBER
    require(is_number, f"model.bands.{key} is {given!r}: it must be a number, in the file's unit of energy")
    return float(given)


@cache
def _warn_once(message: str) -> None:
    """A recipe makes its model many times."""
    log.warning("%s", message)


def _kind(m: int, n: int, chosen: list[int]) -> str | None:
    """Return in what way an entry between two orbitals can lie outside the model, if it bears on the chosen ones."""
    if m not in chosen:
        return None
    return _COMPLEX if m == n else _BETWEEN if n in chosen else _TO_OTHERS


def _largest_of_each_kind(entries: Iterable[tuple[int, int, complex]], chosen: list[int]) -> dict[str, float]:
    sizes = dict.fromkeys((_BETWEEN, _COMPLEX, _TO_OTHERS), 0.0)
    for m, n, value in entries:
        if kind := _kind(m, n, chosen):
            sizes[kind] = max(sizes[kind], abs(value.imag if kind == _COMPLEX else value))
    return sizes


def _check_left_out(
    hamiltonian: Hamiltonian, planes: dict[tuple[int, int], Plane], chosen: list[int], least: float, may_drop: bool
) -> None:
    """Refuse, or name, the entries that the model has no place for. Those that cancel at k₃ = 0 do no harm."""
    summed = ((*pair, value) for pair, plane in planes.items() for value in plane.values())
    in_plane = _largest_of_each_kind(summed, chosen)
    in_file = _largest_of_each_kind(((m, n, value) for (_, m, n), value in hamiltonian.entries.items()), chosen)
    texts = {kind: f"{kind} of up to {size:.3g}" for kind, size in in_file.items() if in_plane[kind] > least}
    if to_others := texts.pop(_TO_OTHERS, None):
        _warn_once(f"the {to_others} are left out, with those orbitals")
    if found := " and ".join(texts.values()):
        require(
            may_drop,
            f"model.bands.{FILE_KEY} has {found}, in the file's unit. The model has real hops within each band, and no "
            "others. To leave these out, which changes the bands, set model.bands.drop=true",
        )
        _warn_once(f"the {found} are dropped, so the bands are not the file's")


def from_wannier90(given: dict[str, Any]) -> dict[str, Any]:
    """Return the hoppings and μ of both bands, for a setting `model.bands` that names a file."""
    for key in given:
        require(key in _KEYS, f"unknown key model.bands.{key}, beside {FILE_KEY}: {suggestion(str(key), _KEYS)}")
    require(isinstance(given[FILE_KEY], str | os.PathLike), f"model.bands.{FILE_KEY} must be the path of a file")
    require(isinstance(given.get("drop", False), bool), "model.bands.drop must be true or false")
    path = Path(os.path.expanduser(given[FILE_KEY]))
    hamiltonian = read_hamiltonian(path, f"model.bands.{FILE_KEY}: {path}")
    chosen = _chosen_orbitals(given.get("orbitals"), hamiltonian.orbitals)
    planes = _in_plane(hamiltonian)
    # Of the steps d and −d, which are each other's conjugates, the model stores one.
    hops = [{step: value.real for step, value in planes[m, m].items() if step > (0, 0)} for m in chosen]
    largest_hop = max((abs(value) for each in hops for value in each.values()), default=0)
    _check_left_out(hamiltonian, planes, chosen, _NEGLIGIBLE * largest_hop, given.get("drop", False))

    require(
        given.get("fermi_energy") is not None,
        "model.bands.fermi_energy is needed, since the file has none. A recipe with target.density may leave it out; "
        f"from Python, give {ON_SITE!r} then",
    )
    on_site = [planes[m, m][0, 0].real for m in chosen]
    fermi_energy = (
        sum(on_site) / 2 if given["fermi_energy"] == ON_SITE else _number(given["fermi_energy"], "fermi_energy")
    )
    unit = _number(given.get("unit", 1), "unit")
    require(unit >= 1 / LARGEST_NUMBER, f"model.bands.unit is {unit:g}: it must be positive")
    if largest_hop / unit > _LARGE_HOP:
        _warn_once(
            f"the largest hop is {largest_hop / unit:.4g}, and the default model.dtau suits one of about 1. "
            f"Too long a step spoils all results: set model.bands.unit={largest_hop:.4g}, or lower model.dtau"
        )
    bands = {}
    for band, orbital, own, energy in zip("xy", chosen, hops, on_site, strict=True):
        rows = [[*step, t] for step, value in own.items() if (t := round(-value / unit, _DECIMALS))]
        require(bool(rows), f"orbital {orbital} of {path} has no hop in the plane: choose other model.bands.orbitals")
        bands[band] = {"hoppings": rows, "mu": round((fermi_energy - energy) / unit, _DECIMALS)}
    return bands | {"name": given.get("name")}
